"""The settings, from `INORDER_*` environment variables and the flags of `serve`."""

import re
from email.utils import parseaddr
from ipaddress import ip_network
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from base.errors import StartupError, shown
from inorder.server.data_dir import DEFAULT_DATA_DIR
from streams.events import Limits
from systems.alerts.mailers import Smtp
from systems.outbound.destination import split_url
from systems.outbound.dialer import Proxy
from systems.outbound.guard import Network

Role = Literal["all", "api", "worker"]
Positive = Annotated[int, Field(ge=1)]


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="INORDER_", env_ignore_empty=True)

    host: str = "127.0.0.1"
    # Not INORDER_PORT: Kubernetes sets that for a service named inorder.
    port: Annotated[int, Field(ge=0, le=65535, validation_alias="INORDER_LISTEN_PORT")] = 8080
    role: Role = "all"
    data_dir: Path = DEFAULT_DATA_DIR
    database_url: SecretStr | None = None
    database_direct_url: SecretStr | None = None
    database_timeout_seconds: Annotated[float, Field(ge=0.5, le=3600)] = 10
    database_connections: Annotated[int, Field(ge=2, le=1000)] = 10
    database_wait_seconds: Annotated[float, Field(ge=0, le=86400)] = 10
    lossless_failover: bool = False
    api_key: SecretStr | None = None
    secret_key: SecretStr | None = None
    new_secret_key: SecretStr | None = None
    smtp_url: SecretStr | None = None
    mail_from: str = "Inorder <inorder@localhost>"
    alerts_per_hour: Positive = 6
    smtp_helo: str | None = None
    alert_url: SecretStr | None = None
    proxy_url: SecretStr | None = None
    owner_sign_in: bool = False
    public_url: str | None = None
    allow_networks: str = ""
    lease_seconds: Annotated[float, Field(ge=0.5, le=3600)] = 10
    shutdown_seconds: Annotated[float, Field(ge=0, le=3600)] = 15
    prune_seconds: Annotated[float, Field(ge=0.1, le=86400)] = 60
    max_event_bytes: Annotated[int, Field(ge=1, le=256 << 20)] = Limits.event_bytes
    max_request_bytes: Annotated[int, Field(ge=1, le=512 << 20)] = Limits.request_bytes
    max_request_events: Positive = Limits.request_events
    max_nesting: Annotated[int, Field(ge=1, le=500)] = Limits.nesting
    max_pending_bytes: Positive = 48 << 20
    max_long_polls: Positive = 1000
    max_in_flight_bytes: Annotated[int, Field(ge=1 << 20)] = 256 << 20
    attempt_days: Annotated[float, Field(gt=0, le=36500)] = 30
    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @property
    def limits(self) -> Limits:
        return Limits(
            self.max_event_bytes, self.max_request_bytes, self.max_request_events, self.max_nesting
        )

    @property
    def networks(self) -> list[Network]:
        return parse_networks(self.allow_networks)

    @property
    def smtp(self) -> Smtp | None:
        return Smtp.from_url(self.smtp_url.get_secret_value()) if self.smtp_url else None

    @field_validator("log_format", "log_level", "role", mode="before")
    @classmethod
    def _any_case(cls, value: str) -> str:
        return value.strip().lower()

    @field_validator("database_url", "database_direct_url")
    @classmethod
    def _libpq_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url and not url.get_secret_value().startswith(("postgresql://", "postgres://")):
            raise ValueError("must be a URL such as postgresql://user:password@host:5432/database")
        return url

    @field_validator("api_key")
    @classmethod
    def _usable_in_a_header(cls, key: SecretStr | None) -> SecretStr | None:
        if key and not re.fullmatch(r"[!-~][ -~]{14,}[!-~]", key.get_secret_value()):
            raise ValueError("must be at least 16 ASCII characters, with no space at either end")
        return key

    @field_validator("secret_key", "new_secret_key")
    @classmethod
    def _long_enough(cls, key: SecretStr | None) -> SecretStr | None:
        if key and len(key) < 32:
            raise ValueError("must be at least 32 characters; try `openssl rand -hex 32`")
        return key

    @field_validator("smtp_url")
    @classmethod
    def _smtp_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url:
            Smtp.from_url(url.get_secret_value())
        return url

    @field_validator("smtp_helo")
    @classmethod
    def _host_name(cls, name: str | None) -> str | None:
        if name and not re.fullmatch(r"[A-Za-z0-9.-]{1,255}|\[[A-Za-z0-9:.]+\]", name):
            raise ValueError("must be an ASCII host name, or an address such as [192.0.2.1]")
        return name

    @field_validator("proxy_url")
    @classmethod
    def _proxy_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url:
            Proxy.from_url(url.get_secret_value())
        return url

    @field_validator("alert_url")
    @classmethod
    def _alert_url(cls, url: SecretStr | None) -> SecretStr | None:
        try:
            if url:
                split_url(url.get_secret_value())
        except ValueError:
            raise ValueError("must be a URL such as https://chat.example.com/hooks/1") from None
        return url

    @field_validator("mail_from")
    @classmethod
    def _address(cls, text: str) -> str:
        if not text.isprintable() or not re.fullmatch(r"[!-~]+@[\w.-]+", parseaddr(text)[1], re.A):
            raise ValueError("must be an address, such as Inorder <alerts@example.com>")
        return text

    @field_validator("public_url")
    @classmethod
    def _http_url(cls, url: str | None) -> str | None:
        if url and not (re.fullmatch(r"https?://[^\s?#@]+", url) and urlsplit(url).hostname):
            raise ValueError("must be a URL such as https://inorder.example.com")
        return url and url.rstrip("/")

    @field_validator("allow_networks")
    @classmethod
    def _networks(cls, text: str) -> str:
        parse_networks(text)
        return text


def parse_networks(text: str) -> list[Network]:
    networks = []
    for each in filter(None, map(str.strip, text.split(","))):
        try:
            networks.append(ip_network(each, strict=False))
        except ValueError:
            raise ValueError(f"has {shown(each)}, which is not a CIDR such as 10.0.0.0/8") from None
    return networks


def load_settings(*, port: int | None = None, **flags: Any) -> Settings:
    """A flag that is given wins over its variable. No message holds a secret's value."""
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        settings = Settings(**given)
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0])
        name = f"--{name}" if name in given else f"INORDER_{name.upper().removeprefix('INORDER_')}"
        if first["type"] == "value_error":
            raise StartupError(f"{name} {first['msg'].removeprefix('Value error, ')}.") from None
        raise StartupError(f"{name} is not valid: {first['msg']}.") from None
    if port is not None:
        settings.port = port
    return settings

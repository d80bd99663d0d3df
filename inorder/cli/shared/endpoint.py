"""Finds the server to talk to, and the API key to send to it."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import SplitResult, urlsplit

from base.errors import Invalid, Unauthorized, shown
from inorder.server.data_dir import API_KEY, DEFAULT_DATA_DIR, URL, DataDir

DEFAULT_URL = "http://127.0.0.1:8080"


@dataclass(frozen=True)
class Endpoint:
    url: str
    key: str = field(repr=False)
    tenant: str | None = None
    # The URL came from `--server`, so a suggested command needs that flag too.
    by_flag: bool = False


def find_endpoint(server: str | None, tenant: str | None) -> Endpoint:
    """The arguments are the flags, which take precedence over the variables."""
    url = server or os.environ.get("INORDER_URL")
    tenant = tenant or os.environ.get("INORDER_TENANT")
    data = find_data_dir()
    local_url = _read(data, URL)
    url = (url or local_url or DEFAULT_URL).strip().rstrip("/")
    if split_url(url, "INORDER_URL or --server").query:
        raise Invalid("INORDER_URL or --server has a query. Remove it.")
    key = os.environ.get("INORDER_API_KEY", "").strip()
    # The generated key allows everything, so it is sent only to the server that made it.
    if not key and url == local_url:
        key = _read(data, API_KEY) or ""
    if not key:
        other = (
            f"use {local_url}, the only URL that the data folder's key is sent to"
            if local_url and local_url != url
            else "work in the folder in which `inorder serve` runs, or set INORDER_DATA_DIR"
        )
        raise Unauthorized(f"There is no API key for {url}. Set INORDER_API_KEY, or {other}.")
    if not re.fullmatch(r"[ -~]+", key):
        raise Invalid("INORDER_API_KEY contains a character that no key has. Copy it again.")
    if tenant and not re.fullmatch(r"[!-~]+", tenant):
        raise Invalid(f"{shown(tenant)} is not a tenant's id. `inorder tenants list` shows them.")
    return Endpoint(url, key, tenant or None, by_flag=bool(server))


def find_data_dir() -> DataDir | None:
    if named := os.environ.get("INORDER_DATA_DIR"):
        return DataDir(Path(named))
    with suppress(FileNotFoundError):  # The working folder may have been removed.
        for folder in (Path.cwd(), *Path.cwd().parents):
            path = folder / DEFAULT_DATA_DIR
            # Another user's folder, in /tmp say, must not decide where our key is sent.
            if os.path.isdir(path) and path.stat().st_uid == os.geteuid():
                return DataDir(path)
    return None


def split_url(url: str, setting: str) -> SplitResult:
    """No message quotes the URL, which may hold a password."""
    try:
        parts = urlsplit(url)
        plain = re.fullmatch(r"https?://[!-~]+", url) and "@" not in parts.netloc
        if plain and parts.port != 0 and (parts.hostname or "").encode("idna"):
            return parts
    except ValueError:
        pass
    raise Invalid(f"{setting} must be a URL such as http://127.0.0.1:8080, with no password.")


def _read(data: DataDir | None, name: str) -> str | None:
    try:
        return data.read(name) if data else None
    except (OSError, UnicodeError):
        return None

"""Checks where a webhook points and what it adds to its requests."""

import re
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

import idna
from yarl import URL

from base.decoding import storable
from base.errors import Invalid, invalid, shown
from systems.model.context import HostCheck
from systems.outbound.profiles import PROFILES
from systems.outbound.signing import to_base64

MAX_HEADERS = 20
MAX_HEADER_LENGTH = 4096

_HOST = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*\.?|[0-9a-f]*:[0-9a-f:.]+")
_TOKEN = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]{1,128}")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_VISIBLE_ASCII = "".join(map(chr, range(33, 127)))
_RESERVED_PREFIXES = ("inorder-", "webhook-", "content-", "proxy-")
# CloudEvents' handshake has the sender name itself in `WebHook-Request-Origin`.
_ALLOWED_PREFIX = "webhook-request-"
_RESERVED_HEADERS = {
    *("host", "connection", "keep-alive", "transfer-encoding", "te", "trailer", "upgrade"),
    *("expect", "accept-encoding"),
    *(name for profile in PROFILES.values() for name in profile.header_names),
} - {"x-irm-topic"}  # Only `authway-v2` sets it, and webhooks of `authway` may have their own.


class Credentials(NamedTuple):
    username: str
    password: str


def check_url(text: str, guard: HostCheck, field: str = "url") -> tuple[str, Credentials | None]:
    """Returns the URL as typed but without `user:password@`. No message quotes it."""
    text = text.strip()
    if _CONTROL.search(text):
        raise invalid(field, "holds a control character. Remove it.")
    if not re.match(r"https?://", text, re.IGNORECASE):
        raise invalid(field, "must begin with http:// or https://.")
    try:
        target, credentials = split_url(text)
    except ValueError:
        raise invalid(
            field, "needs a valid host, and a port from 1 to 65535: https://example.com/hook."
        ) from None
    try:
        guard.check_host(target.raw_host or "")
    except Invalid as error:
        raise Invalid(f"`{field}`: {error.detail}", code=error.code, field=field) from None
    return _without_credentials(text), credentials and check_credentials(*credentials, field)


def split_url(text: str) -> tuple[URL, Credentials | None]:
    """Raises ValueError unless the text is an http or https URL with a valid host and port."""
    text = text.strip()
    target = wire_url(_without_credentials(text))
    valid = _HOST.fullmatch(target.raw_host or "") and target.port
    if not valid or target.scheme not in ("http", "https"):
        raise ValueError
    userinfo = urlsplit(text).netloc.rpartition("@")[0]
    username, _, password = (unquote(part, errors="strict") for part in userinfo.partition(":"))
    return target, Credentials(username, password) if userinfo else None


def _without_credentials(text: str) -> str:
    userinfo, at, _ = urlsplit(text).netloc.rpartition("@")
    return text.replace(userinfo + at, "", 1)


def basic_authorization(username: str, password: str) -> str:
    return f"Basic {to_base64(f'{username}:{password}'.encode())}"


def wire_url(url: str) -> URL:
    """Path and query go out as typed; only what a request line cannot hold is escaped."""
    parts = urlsplit(url)
    host, colon, port = parts.netloc.partition(":")
    origin = URL(f"{parts.scheme}://{ascii_host(host)}{colon}{port}")
    rest = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    return URL(str(origin) + quote(rest, safe=_VISIBLE_ASCII), encoded=True)


def ascii_host(host: str) -> str:
    """IDNA 2008, as browsers apply it. yarl falls back to IDNA 2003, which turns `ß` into `ss`."""
    if host.isascii():
        return host
    labels = idna.uts46_remap(host, std3_rules=False).split(".")
    return ".".join(
        label if label.isascii() else f"xn--{label.encode('punycode').decode()}" for label in labels
    )


def origin_of(url: str) -> tuple[str, str | None, int | None]:
    target = wire_url(url)
    return target.scheme, target.raw_host, target.port


def host_of(url: str) -> str:
    """Alerts and logs show no more of a URL, because its path or query may hold a token."""
    return urlsplit(url).netloc


def check_credentials(username: str, password: str, field: str) -> Credentials:
    if ":" in username or _CONTROL.search(username) or not storable(password):
        raise invalid(field, "has a `:` in its user name, or a control character. Remove it.")
    return Credentials(username, password)


def check_headers(headers: dict[str, str], *, basic_auth: bool, profile: str = "standard") -> None:
    if len(headers) > MAX_HEADERS:
        raise invalid("headers", f"has more than {MAX_HEADERS} entries. Remove some.")
    seen = set()
    for name, value in headers.items():
        lower = name.lower()
        if not _TOKEN.fullmatch(name):
            raise invalid("headers", f"name {shown(name)} must be letters, digits and `-`.")
        prefixed = lower.startswith(_RESERVED_PREFIXES) and not lower.startswith(_ALLOWED_PREFIX)
        if prefixed or lower in _RESERVED_HEADERS or lower in PROFILES[profile].header_names:
            raise invalid("headers", f"name {shown(name)} is one that Inorder sets. Rename it.")
        if lower in seen:
            raise invalid("headers", f"has {shown(name)} twice. Keep one.")
        if lower == "authorization" and basic_auth:
            raise invalid("headers", "has Authorization, and so does `basicAuth`. Keep one.")
        if _CONTROL.search(value) or len(value) > MAX_HEADER_LENGTH:
            raise invalid(
                "headers",
                f"value of {shown(name)} must be one line of at most {MAX_HEADER_LENGTH:,} "
                "characters, with no line break or other control character.",
            )
        seen.add(lower)

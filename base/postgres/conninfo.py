"""Reads a database URL, the service file, the `PG*` variables and the password file as libpq does.

asyncpg's own parser knows only some of libpq's parameters, and skips several variables that say
where or how securely to connect. No message here quotes a value, which may be a password.
"""

import configparser
import getpass
import os
import re
from dataclasses import dataclass
from difflib import get_close_matches
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import unquote

from base.postgres.parameters import PARAMETERS, BadParameter, check

_URL = re.compile(
    r"postgres(?:ql)?://(?:(?P<user>[^:@/]*)(?::(?P<password>[^@/]*))?@)?"
    r"(?P<hosts>[^/?@]*)(?:/(?P<dbname>[^?@]*))?(?:\?(?P<query>.*))?"
)
_HOST = re.compile(r"(?:\[(?P<bracketed>[^\]]+)\]|(?P<plain>[^:\[\]]*))(?::(?P<port>\d*))?")
_NOT_A_URL = (
    "it is not a libpq URL. Check its host and port, and percent-encode special characters in "
    "the password"
)
_SOCKET_FOLDERS = ("/run/postgresql", "/var/run/postgresql", "/tmp", "/private/tmp")


@dataclass(frozen=True)
class Host:
    # A host name, an IP address or a socket's folder. The certificate must match it.
    name: str
    port: int
    # The IP address to connect to, if the name is not to be looked up.
    address: str = ""

    @property
    def is_socket(self) -> bool:
        return self.name.startswith("/") and not self.address

    def __str__(self) -> str:
        at = f" ({self.address})" if self.address not in ("", self.name) else ""
        return f"{self.name}{at} port {self.port}"


class ConnInfo:
    """The URL wins over the service file, which wins over the variables."""

    def __init__(self, url: str) -> None:
        given = split_url(url)
        variables = _from_environment()
        service = given.get("service") or variables.get("service")
        merged = variables | (_from_service(service) if service else {}) | given
        self._values = {name: value for name, value in merged.items() if value}
        # Anything else in the URL is a setting of the session, such as `search_path`.
        self.session_settings = {n: v for n, v in given.items() if n not in PARAMETERS}
        for name in self.session_settings:
            _refuse_misspelling(name)
        for name, value in self._values.items():
            if name in PARAMETERS:
                from_variable = name not in given and variables.get(name) == value
                check(name, value, from_variable=from_variable)
        self.user = self.get("user") or getpass.getuser()
        self.database = self.get("dbname") or self.user
        self.hosts = self._hosts()

    def get(self, name: str, default: str = "") -> str:
        return self._values.get(name, default)

    def password_for(self, host: Host) -> str:
        if password := self.get("password"):
            return password
        path = Path(self.get("passfile") or os.path.expanduser("~/.pgpass"))
        try:
            if path.stat().st_mode & 0o077:
                raise BadParameter(f"the password file {path} is open to others. Run `chmod 600`")
            lines = path.read_text(errors="replace").splitlines()
        except OSError:
            return ""
        except BadParameter:
            if self.get("passfile"):
                raise
            return ""
        name = "localhost" if host.name in _SOCKET_FOLDERS else host.name
        names = (name, "localhost") if host.is_socket else (name,)
        for line in lines:
            raw = re.findall(r"((?:\\.|[^:\\])*):", line + ":")
            fields = [re.sub(r"\\(.)", r"\1", each) for each in raw]
            wanted = (names, (str(host.port),), (self.database,), (self.user,))
            if len(raw) > 4 and all(raw[n] == "*" or fields[n] in wanted[n] for n in range(4)):
                return fields[4]
        return ""

    def _hosts(self) -> list[Host]:
        names, addresses, ports = (self.get(n).split(",") for n in ("host", "hostaddr", "port"))
        if self.get("host") and self.get("hostaddr") and len(names) != len(addresses):
            raise BadParameter("`host` and `hostaddr` must list equally many hosts")
        count = max(len(names), len(addresses))
        if len(ports) not in (1, count):
            raise BadParameter("`port` must be one port, or one for each host")
        names, addresses, ports = (
            each * count if len(each) == 1 else each for each in (names, addresses, ports)
        )
        return [_host(*each) for each in zip(names, addresses, ports, strict=True)]


def split_url(url: str) -> dict[str, str]:
    """The parameters that the URL itself gives."""
    parts = _URL.fullmatch(url.strip())
    hosts = [_HOST.fullmatch(each) for each in parts["hosts"].split(",")] if parts else []
    if not parts or not all(hosts):
        raise BadParameter(_NOT_A_URL)
    raw = {name: parts[name] for name in ("user", "password", "dbname")}
    raw["host"] = ",".join(each["bracketed"] or each["plain"] for each in hosts if each)
    raw["port"] = ",".join(each["port"] or "" for each in hosts if each)
    values = {name: unquote(value) for name, value in raw.items() if value}
    for pair in filter(None, (parts["query"] or "").split("&")):
        name, equals, value = map(unquote, pair.partition("="))
        if not equals or not re.fullmatch(r"[\w.]+", name):
            raise BadParameter(_NOT_A_URL)
        if name == "options":  # As a form encoder writes it.
            value = re.sub(r"(^|\+)-c\+", lambda found: " -c " if found[1] else "-c ", value)
        values.update([_current_spelling(name, value)])
    return values


def _current_spelling(name: str, value: str) -> tuple[str, str]:
    if name == "requiressl":
        return "sslmode", "require" if value.startswith("1") else "prefer"
    if (name, value) == ("ssl", "true"):
        return "sslmode", "require"
    return ("dbname" if name == "database" else name), value


def _from_environment() -> dict[str, str]:
    values = {"sslmode": "require"} if os.environ.get("PGREQUIRESSL", "")[:1] == "1" else {}
    for name, parameter in PARAMETERS.items():
        if parameter.variable and (value := os.environ.get(parameter.variable)):
            values[name] = value
    return values


def _from_service(service: str) -> dict[str, str]:
    paths = [os.environ.get("PGSERVICEFILE") or os.path.expanduser("~/.pg_service.conf")]
    if folder := os.environ.get("PGSYSCONFDIR"):
        paths.append(f"{folder}/pg_service.conf")
    for path in paths:
        file = configparser.ConfigParser(
            interpolation=None, delimiters="=", strict=False, default_section=""
        )
        try:
            file.read_string("\n".join(map(str.strip, _lines(Path(path)))))
        except configparser.Error:
            raise BadParameter(f"the service file {path} has a syntax error") from None
        if file.has_section(service):
            values = dict(_current_spelling(*pair) for pair in file.items(service))
            if unknown := sorted(values.keys() - PARAMETERS.keys()):
                raise BadParameter(f"the service file {path} has the unknown key `{unknown[0]}`")
            return values
    raise BadParameter(f"the `service` (or PGSERVICE) is not defined in {' or '.join(paths)}")


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    except OSError:
        return []


def _refuse_misspelling(name: str) -> None:
    """The server would refuse it too, but only after a login that may be less secure than meant."""
    similar = get_close_matches(name.lower(), PARAMETERS, n=1, cutoff=0.85)
    if similar or name.lower().startswith(("ssl", "tls", "gss")):
        raise BadParameter(
            f"`{name}` is not a libpq parameter. Use `{(similar or ['sslmode'])[0]}`, or remove it"
        )


def _host(name: str, address: str, port: str) -> Host:
    if port and not (port.isdecimal() and 0 < int(port) < 65536):
        raise BadParameter("`port` must be a number from 1 to 65535")
    number = int(port or 5432)
    if address:
        try:
            ip_address(address)
        except ValueError:
            raise BadParameter("`hostaddr` must be an IP address. Put a name in `host`") from None
    elif name.startswith("@"):
        raise BadParameter("`host` names an abstract socket. Use a socket's folder, or TCP")
    elif not name:
        found = (f for f in _SOCKET_FOLDERS if os.path.exists(f"{f}/.s.PGSQL.{number}"))
        name = next(found, "localhost")
    return Host(name or address, number, address)

"""Finds the host of a URL that accepts writes, and remembers it."""

import asyncio
import logging
import random
import socket
import ssl
from contextlib import suppress
from dataclasses import replace
from ipaddress import ip_address
from typing import TYPE_CHECKING, Any

import asyncpg

from base.postgres.conninfo import ConnInfo, Host
from base.postgres.tls import transports

log = logging.getLogger("inorder")

if TYPE_CHECKING:
    _DriverConnection = asyncpg.Connection[asyncpg.Record]
else:
    _DriverConnection = asyncpg.Connection

# A query, because a pooler does not pass on what the server reports at the login.
_STATE = """
SELECT pg_is_in_recovery(), current_setting('transaction_read_only') = 'on',
    current_setting('transaction_isolation') = 'read committed'
"""
# The default for `connect_timeout` when there is another host to try.
_SECONDS_FOR_ONE_OF_SEVERAL = 5
_TCP_OPTIONS = {
    "keepalives_idle": "TCP_KEEPIDLE",
    "keepalives_interval": "TCP_KEEPINTVL",
    "keepalives_count": "TCP_KEEPCNT",
    "tcp_user_timeout": "TCP_USER_TIMEOUT",
}
_FAILURES = (OSError, asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)


class HostConnection(_DriverConnection):
    host: Host
    writable: bool


class NotWritable(ConnectionError):
    pass


class CannotConnect(ConnectionError):
    def __init__(self, failures: dict[Host, Exception]) -> None:
        super().__init__("; ".join(f"{host}: {describe(e)}" for host, e in failures.items()))
        self.read_only = any(isinstance(each, NotWritable) for each in failures.values())
        # Waiting does not fix a wrong password, database or certificate.
        self.temporary = any(map(_may_pass, failures.values()))


class Hosts:
    """All of a node's pools share one, so what one of them learns moves the others too."""

    def __init__(self, url: str, timeout: float) -> None:
        self._info = info = ConnInfo(url)
        given = int(info.get("connect_timeout", "0"))
        default = _SECONDS_FOR_ONE_OF_SEVERAL if len(info.hosts) > 1 else timeout
        self._timeout = min(given if given > 0 else default, timeout)
        self._last_good: Host | None = None
        self._current: tuple[Host, bool] | None = None
        # True once a session has been seen whose default isolation is not READ COMMITTED.
        self.stricter_isolation = False
        # When the server last refused a write for lack of space, on the monotonic clock.
        self.disk_full_at: float | None = None
        # Until then, a refused write is not logged again.
        self.quiet_until = 0.0

    def is_current(self, connection: HostConnection) -> bool:
        """False if the node has since moved to another host, or the host has changed its role."""
        return self._current == (connection.host, connection.writable)

    def distrust(self, connection: HostConnection) -> None:
        """Its host has refused a write, so every connection like it is dropped before its use."""
        if connection.writable and self.is_current(connection):
            self._current = None

    async def connect(self, timeout: float, **options: Any) -> HostConnection:
        """Each address of each host gets the whole timeout. `options` go to asyncpg."""
        timeout = min(timeout, self._timeout)
        failures: dict[Host, Exception] = {}
        for listed in self._in_order(self._info.hosts):
            try:
                async with asyncio.timeout(timeout):
                    addresses = await _addresses(listed)
            except (OSError, UnicodeError) as error:
                failures[listed] = error
                continue
            alone = len(self._info.hosts) == 1 and (len(addresses) == 1 or _is_local(addresses))
            for host in self._in_order(addresses):
                try:
                    async with asyncio.timeout(timeout):
                        connection = await self._open(host, options, even_read_only=alone)
                except _FAILURES as error:
                    failures[host] = error
                else:
                    self._remember(connection)
                    return connection
        raise CannotConnect(failures)

    def _in_order(self, hosts: list[Host]) -> list[Host]:
        if self._info.get("load_balance_hosts") == "random":
            hosts = random.sample(hosts, len(hosts))
        good = self._last_good
        return sorted(hosts, key=lambda h: not (good and h in (good, replace(good, address=""))))

    def _remember(self, connection: HostConnection) -> None:
        if self._last_good not in (None, connection.host):
            log.warning("The database is now at %s", connection.host)
        self._last_good = connection.host
        self._current = (connection.host, connection.writable)

    async def _open(
        self, host: Host, options: dict[str, Any], *, even_read_only: bool
    ) -> HostConnection:
        connection = await self._log_in(host, options)
        try:
            _tune_tcp(connection, self._info)
            [(standby, read_only, read_committed)] = await connection.fetch(_STATE)
            # A standby is no use even for reading: its logs may be behind what this node has seen.
            if standby:
                raise NotWritable("it is a read-only standby")
            if read_only and not even_read_only:
                raise NotWritable("it is read-only")
        except BaseException:
            connection.terminate()
            raise
        self.stricter_isolation |= not read_committed
        connection.host, connection.writable = host, not read_only
        return connection

    async def _log_in(self, host: Host, options: dict[str, Any]) -> HostConnection:
        info = self._info
        settings = info.session_settings | options["server_settings"]
        if info.get("options"):
            settings["options"] = info.get("options")
        # Every parameter is given, so that asyncpg consults no variable or file itself.
        arguments: dict[str, Any] = options | {
            "host": [host.address or host.name],
            "port": host.port,
            "user": info.user,
            "password": info.password_for(host),
            "database": info.database,
            "target_session_attrs": "any",
            "krbsrvname": info.get("krbsrvname", "postgres"),
            "gsslib": "gssapi",
            "server_settings": settings,
            "connection_class": HostConnection,
        }
        errors: list[Exception] = []
        for tls in transports(info, host):
            direct = bool(tls) and info.get("sslnegotiation") == "direct"
            try:
                connection: HostConnection = await asyncpg.connect(
                    ssl=tls, direct_tls=direct, timeout=self._timeout, **arguments
                )
                return connection
            except (asyncpg.InvalidAuthorizationSpecificationError, OSError) as error:
                errors.append(error)
            except asyncpg.ProtocolViolationError as error:  # PgBouncer's "SSL required".
                errors.append(error)
        wrong_password = (e for e in errors if isinstance(e, asyncpg.InvalidPasswordError))
        raise next(wrong_password, errors[-1])


def describe(error: BaseException) -> str:
    """One line on why the database failed."""
    if isinstance(error, TimeoutError):
        return "no response in time"
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"its certificate was refused ({error.verify_message.rstrip('.')}). Check the host's "
            "name, and that `sslrootcert` names the authority that signed it"
        )
    if isinstance(error, socket.gaierror):
        return f"the name could not be resolved ({error.strerror})"
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused"
    if str(error).endswith("rejected SSL upgrade"):
        return "it does not offer TLS, which `sslmode` requires"
    return (str(error) or type(error).__name__).splitlines()[0]


def _may_pass(error: Exception) -> bool:
    if isinstance(error, asyncpg.PostgresError):
        return str(getattr(error, "sqlstate", "")).startswith(("08", "53", "57"))
    refused_tls = isinstance(error, ssl.SSLError) or str(error).endswith("rejected SSL upgrade")
    return isinstance(error, OSError) and not refused_tls


async def _addresses(host: Host) -> list[Host]:
    if host.is_socket or host.address:
        return [host]
    with suppress(ValueError):
        ip_address(host.name)
        return [host]
    found = await asyncio.get_running_loop().getaddrinfo(host.name, None, type=socket.SOCK_STREAM)
    addresses = dict.fromkeys(str(each[4][0]) for each in found)
    # A lone address is dialled by name, which Kerberos needs.
    return [host] if len(addresses) == 1 else [replace(host, address=each) for each in addresses]


def _is_local(addresses: list[Host]) -> bool:
    """The two addresses of `localhost` are one server."""
    return all(ip_address(each.address).is_loopback for each in addresses)


def _tune_tcp(connection: Any, info: ConnInfo) -> None:
    sock = connection._transport.get_extra_info("socket")
    if sock.family == socket.AF_UNIX or not int(info.get("keepalives", "1")):
        return
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, option in _TCP_OPTIONS.items():
        if (value := int(info.get(name, "0"))) > 0 and hasattr(socket, option):
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)

"""Every connection parameter of libpq 18, and the values of it that Inorder can honour."""

import re
from dataclasses import dataclass


class BadParameter(ValueError):
    """The message completes "The URL cannot be used: ", and never quotes a secret."""


@dataclass(frozen=True)
class Parameter:
    variable: str | None = None
    # A pattern for the values that are honoured.
    values: str = r"(?s).*"
    # What to say of any other value, if a list of the honoured ones is not enough.
    otherwise: str | None = None


def _number(variable: str | None = None) -> Parameter:
    return Parameter(variable, r"\s*[-+]?\d{1,9}\s*", "must be a whole number")


def _unsupported(variable: str | None, advice: str) -> Parameter:
    return Parameter(variable, "", f"is not supported. {advice}")


_VERIFY = "use `sslmode=verify-full` with `sslrootcert=system` or your CA's file"
_TLS_VERSIONS = "(?i)TLSv1|TLSv1.1|TLSv1.2|TLSv1.3"
_USE_A_PASSWORD = "Log in with a password or a client certificate"

PARAMETERS = {
    "host": Parameter("PGHOST"),
    "hostaddr": Parameter("PGHOSTADDR"),
    "port": Parameter("PGPORT"),
    "dbname": Parameter("PGDATABASE"),
    "user": Parameter("PGUSER"),
    "password": Parameter("PGPASSWORD"),
    "passfile": Parameter("PGPASSFILE"),
    "service": Parameter("PGSERVICE"),
    "options": Parameter("PGOPTIONS"),
    "connect_timeout": _number("PGCONNECT_TIMEOUT"),
    "load_balance_hosts": Parameter("PGLOADBALANCEHOSTS", "disable|random"),
    "target_session_attrs": Parameter(
        "PGTARGETSESSIONATTRS",
        "any|read-write|primary",
        "must be any, read-write or primary, because Inorder needs a server that accepts writes",
    ),
    "keepalives": _number(),
    "keepalives_idle": _number(),
    "keepalives_interval": _number(),
    "keepalives_count": _number(),
    "tcp_user_timeout": _number(),
    "sslmode": Parameter("PGSSLMODE", "disable|allow|prefer|require|verify-ca|verify-full"),
    "sslnegotiation": Parameter("PGSSLNEGOTIATION", "postgres|direct"),
    "sslrootcert": Parameter("PGSSLROOTCERT"),
    "sslcrl": Parameter("PGSSLCRL"),
    "sslcrldir": Parameter("PGSSLCRLDIR"),
    "sslcert": Parameter("PGSSLCERT"),
    "sslkey": Parameter("PGSSLKEY"),
    "sslpassword": Parameter(),
    "sslcertmode": Parameter(
        "PGSSLCERTMODE",
        "disable|allow",
        "must be allow or disable, because Inorder cannot tell whether the server asked for a "
        "certificate. Require one in the server's pg_hba.conf",
    ),
    "sslsni": Parameter("PGSSLSNI", "0|1"),
    "ssl_min_protocol_version": Parameter("PGSSLMINPROTOCOLVERSION", _TLS_VERSIONS),
    "ssl_max_protocol_version": Parameter("PGSSLMAXPROTOCOLVERSION", _TLS_VERSIONS),
    "sslkeylogfile": Parameter(),
    "krbsrvname": Parameter("PGKRBSRVNAME"),
    "gsslib": Parameter("PGGSSLIB", "gssapi"),
    # These change neither where nor how securely Inorder connects, and have no effect.
    "application_name": Parameter("PGAPPNAME"),
    "fallback_application_name": Parameter(),
    "client_encoding": Parameter("PGCLIENTENCODING"),
    "sslcompression": Parameter("PGSSLCOMPRESSION"),
    "max_protocol_version": Parameter("PGMAXPROTOCOLVERSION", "3.0|3.2|latest"),
    # The driver lacks what these ask for.
    "channel_binding": Parameter(
        "PGCHANNELBINDING",
        "disable|prefer",
        "must be prefer or disable, because Inorder's driver has no channel binding. For the same "
        f"protection against a false server, remove it and {_VERIFY}",
    ),
    "gssencmode": Parameter(
        "PGGSSENCMODE",
        "disable|prefer",
        "must be prefer or disable, because Inorder's driver has no GSSAPI encryption. "
        f"Remove it and {_VERIFY}",
    ),
    "gssdelegation": Parameter(
        "PGGSSDELEGATION", "0", "must be 0, because Inorder's driver cannot delegate credentials"
    ),
    "min_protocol_version": Parameter(
        "PGMINPROTOCOLVERSION", "3.0", "must be 3.0, which is the version of Inorder's driver"
    ),
    "replication": Parameter(
        None, "(?i)0|off|false|no", "must be off, because Inorder needs an ordinary session"
    ),
    "require_auth": _unsupported(
        "PGREQUIREAUTH", f"To keep the password from a false server, remove it and {_VERIFY}"
    ),
    "requirepeer": _unsupported(
        "PGREQUIREPEER", "Remove it, and keep the socket in a folder that only PostgreSQL can write"
    ),
    "scram_client_key": _unsupported(None, _USE_A_PASSWORD),
    "scram_server_key": _unsupported(None, _USE_A_PASSWORD),
    "oauth_issuer": _unsupported(None, _USE_A_PASSWORD),
    "oauth_client_id": _unsupported(None, _USE_A_PASSWORD),
    "oauth_client_secret": _unsupported(None, _USE_A_PASSWORD),
    "oauth_scope": _unsupported(None, _USE_A_PASSWORD),
}


def check(name: str, value: str, *, from_variable: bool) -> None:
    parameter = PARAMETERS[name]
    if not re.fullmatch(parameter.values, value):
        listed = parameter.values.removeprefix("(?i)").replace("|", ", ")
        source = f" (from {parameter.variable})" if from_variable else ""
        raise BadParameter(f"`{name}`{source} {parameter.otherwise or f'must be one of {listed}'}")

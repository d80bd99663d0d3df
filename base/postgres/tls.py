"""Turns libpq's `ssl*` parameters into the ways to try a host, in order."""

import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

from base.postgres.conninfo import ConnInfo, Host
from base.postgres.parameters import BadParameter

_OPTIONAL = ("disable", "allow", "prefer")


class _Context(ssl.SSLContext):
    """asyncpg would verify the address that it dials. This verifies and announces `name`."""

    name: str | None = None

    def wrap_bio(self, incoming: Any, outgoing: Any, *_: Any, **__: Any) -> ssl.SSLObject:
        return super().wrap_bio(incoming, outgoing, server_hostname=self.name)


def transports(info: ConnInfo, host: Host) -> list[ssl.SSLContext | Literal[False]]:
    """False means no TLS. The files are read each time, so a renewed certificate is picked up."""
    if host.is_socket:
        return [False]
    mode = _mode(info)
    if mode == "disable":
        return [False]
    context = _Context(ssl.PROTOCOL_TLS_CLIENT)
    context.name = host.name if info.get("sslsni") != "0" else None
    context.check_hostname = mode == "verify-full"
    context.set_alpn_protocols(["postgresql"])
    context.minimum_version = _version(info.get("ssl_min_protocol_version", "TLSv1.2"))
    if newest := info.get("ssl_max_protocol_version"):
        context.maximum_version = _version(newest)
    if key_log := info.get("sslkeylogfile"):
        with _reading("sslkeylogfile", key_log):
            os.close(os.open(key_log, os.O_WRONLY | os.O_CREAT, 0o600))
            context.keylog_filename = key_log
    _trust(context, info, mode)
    _identify(context, info)
    if mode == "allow":
        return [False, context]
    return [context, False] if mode == "prefer" else [context]


def _mode(info: ConnInfo) -> str:
    system = info.get("sslrootcert") == "system"
    mode = info.get("sslmode", "verify-full" if system else "prefer")
    if system and mode != "verify-full":
        raise BadParameter(
            "`sslrootcert=system` needs `sslmode=verify-full`, because anyone can get a "
            "certificate from a public authority"
        )
    if mode == "verify-full" and info.get("sslsni") == "0":
        raise BadParameter(
            "`sslsni=0` is not supported with `sslmode=verify-full`. Remove `sslsni`, or use "
            "`sslmode=verify-ca` with your CA's file"
        )
    if mode == "verify-full" and info.get("hostaddr") and not info.get("host"):
        raise BadParameter("`sslmode=verify-full` needs `host` beside `hostaddr`, to verify it")
    if mode in _OPTIONAL and info.get("sslnegotiation") == "direct":
        raise BadParameter("`sslnegotiation=direct` needs `sslmode=require` or a stricter mode")
    return mode


def _trust(context: ssl.SSLContext, info: ConnInfo, mode: str) -> None:
    named = info.get("sslrootcert")
    root = named or _default("root.crt")
    # libpq verifies in the optional modes too, but then only falls back to no encryption at all.
    if mode in _OPTIONAL or (mode == "require" and not named and not os.path.exists(root)):
        context.verify_mode = ssl.CERT_NONE
        return
    if root == "system":
        context.set_default_verify_paths()
    elif named or os.path.exists(root):
        with _reading("sslrootcert", root):
            context.load_verify_locations(root)
    else:
        raise BadParameter(
            f"`sslmode={mode}` needs a root certificate, and {root} does not exist. Add "
            "`sslrootcert=` with the path of your CA's file, or, if a public authority signed the "
            "server's certificate, use `sslmode=verify-full&sslrootcert=system`"
        )
    revoked, folder = info.get("sslcrl"), info.get("sslcrldir")
    if not (revoked or folder) and os.path.exists(_default("root.crl")):
        revoked = _default("root.crl")
    if revoked or folder:
        with _reading("sslcrl" if revoked else "sslcrldir", revoked or folder):
            context.load_verify_locations(revoked or None, folder or None)
        context.verify_flags |= ssl.VERIFY_CRL_CHECK_CHAIN


def _identify(context: ssl.SSLContext, info: ConnInfo) -> None:
    certificate = info.get("sslcert") or _default("postgresql.crt")
    if info.get("sslcertmode") == "disable":
        return
    if not (info.get("sslcert") or os.path.exists(certificate)):
        return
    key = info.get("sslkey") or _default("postgresql.key")
    if not (info.get("sslkey") or os.path.exists(key)):
        key = certificate
    with _reading("sslcert`, `sslkey` or `sslpassword", f"{certificate} with the key {key}"):
        # A function, because OpenSSL would otherwise prompt on the terminal.
        context.load_cert_chain(certificate, key, lambda: info.get("sslpassword"))


@contextmanager
def _reading(parameter: str, path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        pem = "it is not PEM, or its key or password does not fit"
        cause = pem if isinstance(error, ssl.SSLError) else error.strerror
        raise BadParameter(f"{path} cannot be used ({cause}). Check `{parameter}`") from None


def _default(name: str) -> str:
    return os.path.expanduser(f"~/.postgresql/{name}")


def _version(name: str) -> ssl.TLSVersion:
    return ssl.TLSVersion[f"TLSv{name[4:].replace('.', '_')}"]

"""Checks a webhook's certificates, and makes the TLS contexts that connections use."""

import os
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from base.errors import invalid

_PEM = serialization.Encoding.PEM


class TlsSettings(NamedTuple):
    """Connections are shared only between webhooks for which all of this is equal."""

    ca_certificate: str | None = None
    client_certificate: str | None = None
    client_key: str | None = None
    # Trust the system's authorities as well as `ca_certificate`.
    system_roots: bool = False

    def __repr__(self) -> str:
        return "TlsSettings(…)"


def check_tls(settings: TlsSettings) -> None:
    if settings.ca_certificate:
        _certificates(settings.ca_certificate, "tls.caCertificate")
    if settings.client_key and not settings.client_certificate:
        raise invalid("tls.clientCertificate", "is required with `tls.clientKey`. Add it.")
    if settings.client_certificate and not settings.client_key:
        raise invalid("tls.clientKey", "is required with `tls.clientCertificate`. Add it.")
    try:
        own_context(settings)
    except ssl.SSLError as error:
        raise invalid("tls", f"cannot be used: {ssl_reason(error)}.") from None


def default_context() -> ssl.SSLContext:
    context = ssl.create_default_context()
    context.set_alpn_protocols(["http/1.1"])
    return context


@lru_cache(maxsize=1024)
def own_context(settings: TlsSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["http/1.1"])
    if settings.ca_certificate:
        trusted = _certificates(settings.ca_certificate, "tls.caCertificate")
        context.load_verify_locations(cadata=_joined(trusted).decode())
        # An intermediate authority, or the receiver's own certificate, is enough.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if settings.system_roots or not settings.ca_certificate:
        _trust_system_roots(context)
    if settings.client_certificate and settings.client_key:
        # Some servers ask for the certificate only after they have seen the path.
        context.post_handshake_auth = True
        _load_identity(context, settings.client_certificate, settings.client_key)
    return context


def ssl_reason(error: ssl.SSLError) -> str:
    reason = getattr(error, "reason", None) or "no handshake"
    return reason.lower().replace("_", " ")


def describe_certificates(pem: str | None) -> str | None:
    """Names the first certificate in a few words, for a system's history."""
    if not pem:
        return None
    first = _certificates(pem, "tls")[0]
    name = "".join(filter(str.isprintable, first.subject.rfc4514_string()[:200]))
    return f"{name}, serial {first.serial_number:x}"


def _trust_system_roots(context: ssl.SSLContext) -> None:
    """A hashed folder is read as needed. Loading the whole bundle takes a megabyte each time."""
    paths = ssl.get_default_verify_paths()
    hashed = paths.capath and next(Path(paths.capath).glob("*.0"), None)
    if hashed and paths.openssl_cafile_env not in os.environ:
        context.load_verify_locations(capath=paths.capath)
    else:
        context.load_default_certs()


def _load_identity(context: ssl.SSLContext, certificate_pem: str, key_pem: str) -> None:
    chain, key = _certificates(certificate_pem, "tls.clientCertificate"), _private_key(key_pem)
    try:
        own = next(each for each in chain if each.public_key() == key.public_key())
    except (StopIteration, ValueError, UnsupportedAlgorithm):
        raise invalid(
            "tls.clientKey", "does not match `tls.clientCertificate`. Give that certificate's key."
        ) from None
    chain.remove(own)
    # OpenSSL takes a key only from a file, so the file holds it under a one-time password.
    password = os.urandom(32).hex().encode()
    encryption = serialization.BestAvailableEncryption(password)
    encrypted = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, encryption)
    with _temporary_file(_joined([own, *chain]) + encrypted) as path:
        context.load_cert_chain(path, password=password)


@contextmanager
def _temporary_file(content: bytes) -> Iterator[str]:
    """In memory where that is possible, because a container may have no writable folder."""
    if hasattr(os, "memfd_create"):
        with open(os.memfd_create("identity"), "wb", buffering=0) as memory:
            memory.write(content)
            yield f"/proc/self/fd/{memory.fileno()}"
    else:
        with tempfile.NamedTemporaryFile(buffering=0) as file:
            file.write(content)
            yield file.name


def _certificates(pem: str, field: str) -> list[x509.Certificate]:
    if "PRIVATE KEY-----" in pem:
        raise invalid(
            field,
            "holds a private key, and this field is shown to readers. Give only the certificates "
            "here. A client's key goes in `tls.clientKey`.",
        )
    try:
        return x509.load_pem_x509_certificates(pem.encode())
    except (ValueError, x509.InvalidVersion):
        raise invalid(
            field,
            "is not a certificate in PEM. Give the text of the file, from "
            "-----BEGIN CERTIFICATE----- to -----END CERTIFICATE-----, with its line breaks.",
        ) from None


def _private_key(pem: str) -> PrivateKeyTypes:
    try:
        # Testing the primes of a large RSA key would block the event loop for seconds.
        return serialization.load_pem_private_key(
            pem.encode(), None, unsafe_skip_rsa_key_validation=True
        )
    except TypeError:
        cause = "is encrypted. Remove its password with `openssl pkey -in FILE`."
    except (ValueError, UnsupportedAlgorithm):
        cause = "is not a private key in PEM. Give the text of the file, with its line breaks."
    raise invalid("tls.clientKey", cause)


def _joined(certificates: list[x509.Certificate]) -> bytes:
    return b"".join(each.public_bytes(_PEM) for each in certificates)

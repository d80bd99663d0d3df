"""The secrets and keys that sign requests."""

import base64
import binascii
import hmac
import os
from typing import Protocol

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from base.errors import invalid

SECRET_PREFIX = "whsec_"
PRIVATE_KEY_PREFIX = "whsk_"
_PUBLIC_KEY_PREFIX = "whpk_"


class Signer(Protocol):
    # What Standard Webhooks calls this kind of signature.
    version: str

    def sign(self, prefix: str, body: bytes) -> bytes: ...


class HmacSigner:
    version = "v1"

    def __init__(self, key: bytes) -> None:
        # Keyed once and copied for each request, which costs less than keying again.
        self._keyed = hmac.new(key, digestmod="sha256")

    def sign(self, prefix: str, body: bytes) -> bytes:
        mac = self._keyed.copy()
        mac.update(prefix.encode())
        mac.update(body)
        return mac.digest()


class Ed25519Signer:
    version = "v1a"

    def __init__(self, private_key: str) -> None:
        self._key = _load(private_key)

    def sign(self, prefix: str, body: bytes) -> bytes:
        return self._key.sign(prefix.encode() + body)


def to_base64(data: bytes) -> str:
    return binascii.b2a_base64(data, newline=False).decode()


def decoded(text: str, prefix: str) -> bytes:
    """Raises ValueError unless the text is the prefix and base64, with or without padding."""
    if not text.startswith(prefix):
        raise ValueError
    text = text.removeprefix(prefix).rstrip("=")
    return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)


def new_secret() -> str:
    """Returns an HMAC secret that suits every profile."""
    return SECRET_PREFIX + to_base64(os.urandom(32))


def new_private_key() -> str:
    return PRIVATE_KEY_PREFIX + to_base64(os.urandom(32))


def public_key(private_key: str) -> str:
    """Also checks a private key that a user gave."""
    try:
        return _PUBLIC_KEY_PREFIX + to_base64(_load(private_key).public_key().public_bytes_raw())
    except ValueError:
        raise invalid(
            "secret",
            "is not an Ed25519 private key: `whsk_` and the base64 of the 32-byte key, which its "
            "public key may follow. Leave it out to have one generated.",
        ) from None


def _load(private_key: str) -> Ed25519PrivateKey:
    raw = decoded(private_key, PRIVATE_KEY_PREFIX)
    key = Ed25519PrivateKey.from_private_bytes(raw[:32])
    if raw[32:] not in (b"", key.public_key().public_bytes_raw()):
        raise ValueError
    return key

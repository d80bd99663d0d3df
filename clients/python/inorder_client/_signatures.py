"""Verifies Standard Webhooks signatures: `v1` is HMAC-SHA256, and `v1a` is Ed25519."""

import base64
import hmac
from collections.abc import Callable, Sequence

# A rotation sends two. The limit bounds the work that a forged request can cause.
_MAX_SIGNATURES = 8

# Takes the signed content and one signature.
_Check = Callable[[bytes, bytes], bool]


class Verifier:
    def __init__(self, secrets: str | Sequence[str]) -> None:
        given = [secrets] if isinstance(secrets, str) else secrets
        if not given:
            raise ValueError("A receiver needs the webhook's secret or public key.")
        self._checks = [_check_for(secret) for secret in given]

    def verify(self, content: bytes, header: str) -> bool:
        offered = [each.partition(",") for each in header.split()[:_MAX_SIGNATURES]]
        return any(
            check(content, _decode(signature))
            for version, _, signature in offered
            for wanted, check in self._checks
            if version == wanted
        )


def _check_for(secret: str) -> tuple[str, _Check]:
    prefix, _, text = secret.strip().partition("_")
    key = _decode(text)
    if prefix == "whsec" and key:
        return "v1", lambda content, signature: hmac.compare_digest(
            hmac.digest(key, content, "sha256"), signature
        )
    if prefix == "whpk" and len(key) == 32:
        return "v1a", _ed25519_check(key)
    raise ValueError("A secret is `whsec_` and base64, and a public key is `whpk_` and base64.")


def _ed25519_check(key: bytes) -> _Check:
    try:
        from cryptography.exceptions import InvalidSignature
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
    except ImportError as error:
        raise ImportError(
            "A `whpk_` key needs the `ed25519` extra of inorder-client: pip install cryptography"
        ) from error
    public_key = Ed25519PublicKey.from_public_bytes(key)

    def check(content: bytes, signature: bytes) -> bool:
        try:
            public_key.verify(signature, content)
        except InvalidSignature:
            return False
        return True

    return check


def _decode(text: str) -> bytes:
    """Returns no bytes if the text is not base64. The padding is optional."""
    text = text.rstrip("=")
    try:
        return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
    except ValueError:
        return b""

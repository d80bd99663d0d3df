"""What a webhook authenticates with: the secret part is sealed, and the rest can be shown."""

from typing import Literal

import msgspec
from msgspec import Struct

from base.decoding import Output
from systems.model.vault import Vault

Signing = Literal["hmac", "ed25519"]


class Secrets(Struct, kw_only=True, omit_defaults=True):
    secret: str
    # With Ed25519 this private key signs in place of `secret`.
    signing_key: str | None = None
    # What signed before the last rotation, and when its overlap ends.
    previous: str | None = None
    previous_until: float = 0
    password: str | None = None
    # If so, the next URL brings its own credentials, and these are not carried to another host.
    credentials_from_url: bool = False
    headers: dict[str, str] = msgspec.field(default_factory=dict)
    client_key: str | None = None
    client_secret: str | None = None

    def __repr__(self) -> str:
        return "Secrets(…)"

    def seal(self, vault: Vault, webhook_id: str) -> str:
        return vault.seal(msgspec.json.encode(self), webhook_id)


class Certificates(Output, kw_only=True):
    """A webhook's TLS settings, without the private key."""

    ca_certificate: str | None
    client_certificate: str | None


class OAuthClient(Output, kw_only=True):
    """A webhook's OAuth settings, without the client secret."""

    token_url: str
    client_id: str
    scope: str | None


class Security(Struct, kw_only=True, omit_defaults=True):
    """The part that is no secret. It is stored as JSON, so each field needs a default."""

    tls: Certificates | None = None
    oauth: OAuthClient | None = None
    public_key: str | None = None

    @property
    def signing(self) -> Signing:
        return "ed25519" if self.public_key else "hmac"

"""What a webhook authenticates with: the secret part is sealed, and the rest can be shown."""

import msgspec
from msgspec import Struct

from systems.model.vault import Vault


class Secrets(Struct, kw_only=True, omit_defaults=True):
    secret: str
    previous: str | None = None
    previous_until: float = 0
    password: str | None = None
    # Then the next URL brings its own, and these are not carried to another host.
    credentials_from_url: bool = False
    headers: dict[str, str] = msgspec.field(default_factory=dict)

    def __repr__(self) -> str:
        return "Secrets(…)"

    def seal(self, vault: Vault, webhook_id: str) -> str:
        return vault.seal(msgspec.json.encode(self), webhook_id)


class Security(Struct, kw_only=True, omit_defaults=True):
    """The part that is no secret. It is stored as JSON, so each field needs a default."""

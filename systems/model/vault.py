"""Encrypts what must not be readable from the database or its backups."""

import base64
import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt
from sqlalchemy import select, update

from base.errors import StartupError, Unavailable
from base.postgres.database import Session
from streams.tables import installation

_FORMAT = "v1."
_NONCE_BYTES = 12
_WRONG_KEY = (
    "INORDER_SECRET_KEY is not the key that this database's secrets are encrypted with. "
    "Set that key; to change it, run `inorder rotate-secret-key`."
)


class Vault:
    def __init__(self, secret_key: str) -> None:
        # The key may be a phrase, so make guessing slow.
        stretch = Scrypt(salt=b"inorder.vault", length=48, n=2**13, r=8, p=1)
        material = stretch.derive(secret_key.encode(errors="surrogateescape"))
        self._cipher = AESGCM(material[:32])
        self.check = material[32:].hex()

    def seal(self, plain: bytes, owner: str) -> str:
        """`owner` names the row, so that a value copied to another one does not open."""
        nonce = os.urandom(_NONCE_BYTES)
        sealed = nonce + self._cipher.encrypt(nonce, plain, owner.encode())
        return _FORMAT + base64.urlsafe_b64encode(sealed).decode()

    def open(self, sealed: str, owner: str) -> bytes:
        try:
            data = base64.urlsafe_b64decode(sealed.removeprefix(_FORMAT))
            return self._cipher.decrypt(data[:_NONCE_BYTES], data[_NONCE_BYTES:], owner.encode())
        except (InvalidTag, ValueError):
            raise Unavailable(_WRONG_KEY, code="wrong_secret_key") from None

    async def adopt(self, db: Session) -> None:
        """Makes this the database's key if it has none, and refuses another."""
        unset = installation.c.secret_key_check.is_(None)
        await db.run(update(installation).where(unset).values(secret_key_check=self.check))
        if await db.value(select(installation.c.secret_key_check)) != self.check:
            raise StartupError(_WRONG_KEY)

    async def confirm(self, db: Session) -> None:
        """Call in each transaction that stores a sealed value: the key may have been rotated."""
        stored = select(installation.c.secret_key_check).with_for_update(read=True)
        if await db.value(stored) != self.check:
            raise Unavailable(_WRONG_KEY, code="wrong_secret_key")

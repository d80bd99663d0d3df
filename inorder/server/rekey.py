"""`inorder rotate-secret-key`: encrypts every stored secret with a new key."""

import asyncio
import secrets
from collections.abc import Callable

from sqlalchemy import Table, select, tuple_, update

from api.idempotency import owner_of
from api.tables import idempotency
from base.errors import StartupError
from base.postgres.connecting import reach
from base.postgres.database import Database, Row, Transaction
from inorder.server.data_dir import SECRET_KEY, DataDir
from inorder.server.schema import ensure_schema
from inorder.server.settings import Settings
from inorder.server.storage import open_storage, secret_key
from streams.tables import installation
from systems.model.tables import webhooks
from systems.model.vault import Vault

# Written before the database changes, so that an interrupted rotation can be finished.
_NEXT_KEY = f"{SECRET_KEY}.next"
_SEALED: dict[Table, Callable[[Row], str]] = {
    webhooks: lambda row: row["id"],
    idempotency: lambda row: owner_of(row["tenant"], row["caller"], row["key"]),
}


def rotate_secret_key(settings: Settings) -> str:
    """Returns what the operator has to do next."""
    data, generated = DataDir(settings.data_dir), settings.secret_key is None
    given = settings.new_secret_key and settings.new_secret_key.get_secret_value()
    if not (given or (generated and not settings.database_url)):
        raise StartupError("Set INORDER_NEW_SECRET_KEY to the new key, beside INORDER_SECRET_KEY.")
    with open_storage(settings) as storage:
        old = secret_key(settings)
        new = given or data.read_or_generate(_NEXT_KEY, lambda: secrets.token_hex(32))[0]
        asyncio.run(_rotate(storage.url, settings, Vault(old), Vault(new)))
        if generated:
            data.write(SECRET_KEY, new)
            data.remove(_NEXT_KEY)
            return f"The new key is in {data.path / SECRET_KEY}. Back it up."
    return "Now set INORDER_SECRET_KEY to the new key on every node, and restart them."


async def _rotate(url: str, settings: Settings, old: Vault, new: Vault) -> None:
    address = await reach(url, settings.database_timeout_seconds)
    await ensure_schema(address, migrate=False)
    db = Database(address, 1)
    try:
        async with db.transaction() as tx:
            # Whoever stores a secret shares this lock, and afterwards sees that its key is old.
            current = await tx.value(select(installation.c.secret_key_check).with_for_update())
            if current == new.check:
                return
            await old.adopt(tx)
            for table in _SEALED:
                await _reseal(tx, table, old, new)
            await tx.run(update(installation).values(secret_key_check=new.check))
    finally:
        await db.close()


async def _reseal(tx: Transaction, table: Table, old: Vault, new: Vault) -> None:
    key, owner = list(table.primary_key), _SEALED[table]
    matches = " AND ".join(f"{column.name} = ${n}" for n, column in enumerate(key, 2))
    after = ("",) * len(key)
    while rows := await tx.all(
        select(table.c.sealed, *key).where(tuple_(*key) > after).order_by(*key).limit(200)
    ):
        await tx.each(
            f"UPDATE {table.fullname} SET sealed = $1 WHERE {matches}",
            [(new.seal(old.open(row[0], owner(row)), owner(row)), *row[1:]) for row in rows],
        )
        after = rows[-1][1:]

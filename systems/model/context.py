"""What every action on a system needs, and the one way in which a system is changed."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

from sqlalchemy import ColumnElement, Table, and_, insert, select, update

from base.postgres.database import Session, Transaction
from base.postgres.notifications import Notifier
from streams.tenants import hold_shard
from systems.model.stored import Cursor, StoredSystem, StoredWebhook, load_system
from systems.model.tables import cursors, history, systems, webhooks
from systems.model.vault import Vault

INORDER = "inorder"


class HostCheck(Protocol):
    """The address guard, as edits use it."""

    def check_host(self, host: str) -> None: ...


@dataclass(frozen=True)
class Context:
    db: Session
    tenant: str
    # Who is acting, as the history shows it.
    actor: str
    vault: Vault
    guard: HostCheck
    notifier: Notifier

    def within(self, tx: Transaction) -> "Context":
        return replace(self, db=tx)

    def of(self, tenant: str) -> "Context":
        return replace(self, db=self.db.of(tenant), tenant=tenant)


@dataclass(frozen=True)
class Edit:
    """A locked system, and its state when the lock was taken."""

    context: Context
    tx: Transaction
    system: StoredSystem

    def own(self, table: Table) -> ColumnElement[bool]:
        column = table.c.id if table is systems else table.c.system_id
        return and_(table.c.tenant == self.system.tenant, column == self.system.id)

    @property
    def key(self) -> dict[str, str]:
        return {"tenant": self.system.tenant, "system_id": self.system.id}

    async def save(self, **columns: Any) -> None:
        """Raises the revision, which makes the runner load the system again before it sends."""
        revised = update(systems).where(self.own(systems)).values(revision=systems.c.revision + 1)
        await self.tx.run(revised.values(**columns))
        self.tx.after_commit(partial(self.context.notifier.send, "system", self.system.id))

    async def record(self, action: str, **detail: Any) -> None:
        entry = {"action": action, "actor": self.context.actor, "detail": detail}
        await self.tx.run(insert(history).values(self.key | entry))

    async def set_cursors(self, chosen: list[StoredWebhook], **columns: Any) -> None:
        """In all their lanes."""
        if ids := [webhook.id for webhook in chosen]:
            mine = (cursors.c.tenant == self.system.tenant, cursors.c.webhook_id.in_(ids))
            await self.tx.run(update(cursors).where(*mine).values(**columns))

    async def set_cursor(self, cursor: Cursor, **columns: Any) -> None:
        """Changes the object too."""
        key = {"webhook_id": cursor.webhook_id, "lane": cursor.lane, "fence": cursor.fence}
        await self.tx.run(
            update(cursors).filter_by(tenant=self.system.tenant, **key).values(columns)
        )
        for name, value in columns.items():
            setattr(cursor, name, value)


@asynccontextmanager
async def editing(context: Context, system_id: str) -> AsyncIterator[Edit]:
    tenant = context.tenant
    async with context.db.transaction() as tx:
        await hold_shard(tx, tenant)
        system = select(systems.c.id).where(systems.c.tenant == tenant, systems.c.id == system_id)
        await tx.run(system.with_for_update(key_share=True))
        # In the order in which workers commit progress, so that the two cannot deadlock.
        its_webhooks = select(webhooks.c.id).where(
            webhooks.c.tenant == tenant, webhooks.c.system_id == system_id
        )
        await tx.run(
            select(cursors.c.webhook_id)
            .where(cursors.c.tenant == tenant, cursors.c.webhook_id.in_(its_webhooks))
            .order_by(cursors.c.webhook_id, cursors.c.lane)
            .with_for_update(key_share=True)
        )
        yield Edit(context.within(tx), tx, await load_system(tx, tenant, system_id))

"""Tenants: each has a log of its own."""

import re
from datetime import datetime
from typing import Annotated

from msgspec import UNSET, Meta, UnsetType
from sqlalchemy import select, update
from sqlalchemy.dialects.postgresql import insert

from base.decoding import Input, Output
from base.errors import Conflict, NotFound, invalid, shown
from base.paging import Page, Paging, page
from base.postgres.database import Row, Session
from streams.tables import logs, tenants

DEFAULT = "default"
TENANT = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}")

Days = Annotated[int, Meta(ge=1, le=36500)]

_TENANTS = select(tenants, logs.c.head).join(logs, logs.c.tenant == tenants.c.id)


class NewTenant(Input, kw_only=True):
    """A tenant to create."""

    id: Annotated[str, Meta(extra_json_schema={"pattern": f"^{TENANT.pattern}$"})]
    retention_days: Days | None = None


class TenantChanges(Input, kw_only=True):
    """`retentionDays: null` keeps events for ever."""

    retention_days: Days | UnsetType | None = UNSET


class Hold(Output, kw_only=True):
    """The system that keeps expired events from being pruned, and the first that it needs."""

    system_id: str
    name: str
    position: int


class Tenant(Output, kw_only=True):
    """A tenant and the extent of its log."""

    id: str
    retention_days: int | None
    head: int
    pruned_through: Annotated[int, Meta(description="The last position that is gone, or 0.")]
    retention_held_by: Hold | None = None
    created_at: datetime


async def create_tenant(db: Session, new: NewTenant) -> Tenant:
    if not TENANT.fullmatch(new.id):
        raise invalid(
            "id", "must be 1 to 128 letters, digits, `.`, `_` or `-`, from a letter or digit on."
        )
    async with db.transaction() as tx:
        row = insert(tenants).values(id=new.id, retention_days=new.retention_days)
        if not await tx.value(row.on_conflict_do_nothing().returning(tenants.c.id)):
            raise Conflict(
                f"The tenant {shown(new.id)} exists already. Choose another `id`.",
                code="tenant_exists",
                field="id",
            )
        await tx.run(insert(logs).values(tenant=new.id))
        return await get_tenant(tx, new.id)


async def get_tenant(db: Session, id: str) -> Tenant:
    if TENANT.fullmatch(id) and (row := await db.first(_TENANTS.where(tenants.c.id == id))):
        return _tenant(row)
    raise no_tenant(id)


def no_tenant(id: str) -> NotFound:
    return NotFound(f"There is no tenant {shown(id)}. An operator can create it at /api/tenants.")


async def list_tenants(db: Session, paging: Paging) -> Page[Tenant]:
    rows = await db.all(
        _TENANTS.where(tenants.c.id > paging.after).order_by(tenants.c.id).limit(paging.limit + 1)
    )
    return page(rows, paging, _tenant, lambda row: row["id"])


async def change_tenant(db: Session, id: str, changes: TenantChanges) -> Tenant:
    if changes.retention_days is not UNSET:
        await db.run(
            update(tenants).where(tenants.c.id == id).values(retention_days=changes.retention_days)
        )
    return await get_tenant(db, id)


def _tenant(row: Row) -> Tenant:
    return Tenant(
        id=row["id"],
        retention_days=row["retention_days"],
        head=row["head"],
        pruned_through=row["pruned"],
        created_at=row["created_at"],
    )


async def first_tenant_ids(db: Session, limit: int) -> list[str]:
    return [row[0] for row in await db.all(select(tenants.c.id).order_by("id").limit(limit))]

"""Tenants: each has a log of its own."""

import re
import time
from datetime import datetime
from typing import Annotated

from msgspec import UNSET, Meta, UnsetType, field
from sqlalchemy import delete, select, update
from sqlalchemy.dialects.postgresql import insert

from base.decoding import Input, Output
from base.errors import Conflict, NotFound, invalid, shown
from base.paging import Page, Paging, page
from base.postgres.database import Row, Session
from base.postgres.shards import across_tenants, reachable
from streams.gaps import Gap, check_log, list_gaps
from streams.tables import HEAD, gaps, logs, outbox, tenants

DEFAULT = "default"
TENANT = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}")

Days = Annotated[int, Meta(ge=1, le=36500)]

EventsPerSecond = Annotated[
    int, Meta(ge=1, le=1_000_000_000, description="Counted by each API node for itself.")
]
Systems = Annotated[int, Meta(ge=0, le=1_000_000_000)]

_EXISTING = tenants.c.deleted_at.is_(None)
_FIRST_IDS = f"""
SELECT id FROM inorder.tenants WHERE deleted_at IS NULL AND {reachable("id")} ORDER BY id LIMIT $1
"""
_TENANT = f"""
SELECT *, {HEAD} AS head FROM inorder.tenants WHERE id = $1 AND deleted_at IS NULL
"""


class TenantLimits(Output, kw_only=True):
    """What a tenant may use. Null is no limit."""

    events_per_second: EventsPerSecond | None = None
    systems: Systems | None = None


class LimitChanges(Input, kw_only=True):
    """A limit that is left out stays as it is, and null removes it."""

    events_per_second: EventsPerSecond | UnsetType | None = UNSET
    systems: Systems | UnsetType | None = UNSET


class NewTenant(Input, kw_only=True):
    """A tenant to create."""

    id: Annotated[str, Meta(extra_json_schema={"pattern": f"^{TENANT.pattern}$"})]
    retention_days: Days | None = None
    limits: LimitChanges | None = None


class TenantChanges(Input, kw_only=True):
    """`retentionDays: null` keeps events forever, and `limits: null` removes both limits."""

    retention_days: Days | UnsetType | None = UNSET
    limits: LimitChanges | None = field(default_factory=LimitChanges)


class Hold(Output, kw_only=True):
    """The system that keeps expired events from being pruned, and the first that it needs."""

    system_id: str
    name: str
    position: int


class Tenant(Output, kw_only=True):
    """A tenant and the extent of its log."""

    id: str
    retention_days: int | None
    limits: TenantLimits
    head: int
    gaps: Annotated[list[Gap], Meta(description="Oldest first.")]
    pruned_through: Annotated[int, Meta(description="The last position that is gone, or 0.")]
    retention_held_by: Hold | None = None
    created_at: datetime


async def create_tenant(db: Session, new: NewTenant) -> Tenant:
    if not TENANT.fullmatch(new.id):
        raise invalid(
            "id",
            "must be 1 to 128 letters, digits, `.`, `_` or `-`, and begin with a letter or digit.",
        )
    async with db.transaction() as tx:
        row = insert(tenants).values(
            id=new.id, retention_days=new.retention_days, **_limit_columns(new.limits)
        )
        if not await tx.value(row.on_conflict_do_nothing().returning(tenants.c.id)):
            raise await _taken(tx, new.id)
        # A deleted tenant with this id may have left schemas in nodes' caches, which go by the
        # revision, and late rows in the outbox.
        await tx.run(insert(logs).values(tenant=new.id, schema_revision=time.time_ns() // 1000))
        await tx.run(delete(outbox).where(outbox.c.tenant == new.id))
        await check_log(tx, new.id)
        return await get_tenant(tx, new.id)


async def _taken(db: Session, id: str) -> Conflict:
    if await db.value(select(tenants.c.deleted_at).where(tenants.c.id == id)):
        return Conflict(
            f"The tenant {shown(id)} is still being deleted. Try again later, or choose "
            "another `id`.",
            code="tenant_being_deleted",
            field="id",
        )
    return Conflict(
        f"The tenant {shown(id)} exists already. Choose another `id`.",
        code="tenant_exists",
        field="id",
    )


async def get_tenant(db: Session, id: str) -> Tenant:
    if TENANT.fullmatch(id) and (row := await db.first(_TENANT, id)) and row["head"] is not None:
        return _tenant(row, await list_gaps(db, id))
    raise no_tenant(id)


async def hold_shard(tx: Session, id: str) -> None:
    """Call it before locking rows. Citus moves a shard without its row locks, but it waits for a
    transaction that has written to it, even one that changed no row."""
    await tx.run("UPDATE inorder.tenants SET pruned = 0 WHERE id = $1 AND pruned < 0", id)


def no_tenant(id: str) -> NotFound:
    return NotFound(f"There is no tenant {shown(id)}. An operator can create it at /api/tenants.")


async def list_tenants(db: Session, paging: Paging) -> Page[Tenant]:
    rows = await db.all(
        select(tenants, logs.c.head)
        .join(logs, logs.c.tenant == tenants.c.id)
        .where(_EXISTING, tenants.c.id > paging.after)
        .order_by(tenants.c.id)
        .limit(paging.limit + 1)
    )
    found: dict[str, list[Gap]] = {row["id"]: [] for row in rows}
    for gap in await db.all(select(gaps).where(gaps.c.tenant.in_(found)).order_by(gaps.c.next)):
        fields = dict(gap)
        found[fields.pop("tenant")].append(Gap(**fields))
    return page(rows, paging, lambda row: _tenant(row, found[row["id"]]), lambda row: row["id"])


async def change_tenant(db: Session, id: str, changes: TenantChanges) -> Tenant:
    columns = _limit_columns(changes.limits)
    if changes.retention_days is not UNSET:
        columns["retention_days"] = changes.retention_days
    if columns:
        await db.run(update(tenants).where(_EXISTING, tenants.c.id == id).values(columns))
    return await get_tenant(db, id)


def _limit_columns(limits: LimitChanges | None) -> dict[str, int | None]:
    limits = limits or LimitChanges(events_per_second=None, systems=None)
    given = {"max_events_per_second": limits.events_per_second, "max_systems": limits.systems}
    return {column: value for column, value in given.items() if value is not UNSET}


def _tenant(row: Row, its_gaps: list[Gap]) -> Tenant:
    return Tenant(
        id=row["id"],
        retention_days=row["retention_days"],
        limits=TenantLimits(
            events_per_second=row["max_events_per_second"], systems=row["max_systems"]
        ),
        head=row["head"],
        gaps=its_gaps,
        pruned_through=row["pruned"],
        created_at=row["created_at"],
    )


async def first_tenant_ids(db: Session, limit: int) -> list[str]:
    return [row[0] for row in await across_tenants(db, _FIRST_IDS, limit)]

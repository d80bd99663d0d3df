"""A system's history: who or what changed it."""

from datetime import datetime
from typing import Any

from sqlalchemy import select

from base.decoding import Output
from base.paging import Page, Paging, number, page
from base.postgres.database import MAX_BIGINT
from systems.model.context import Context
from systems.model.stored import load_system
from systems.model.tables import history


class HistoryEntry(Output, kw_only=True):
    """Who or what changed a system."""

    action: str
    actor: str
    detail: dict[str, Any]
    at: datetime


async def list_history(context: Context, id: str, paging: Paging) -> Page[HistoryEntry]:
    await load_system(context.db, context.tenant, id)
    rows = await context.db.all(
        select(history)
        .where(history.c.tenant == context.tenant, history.c.system_id == id)
        .where(history.c.id < number(paging.after, MAX_BIGINT))
        .order_by(history.c.id.desc())
        .limit(paging.limit + 1)
    )
    return page(
        rows,
        paging,
        lambda row: HistoryEntry(**{name: row[name] for name in HistoryEntry.__struct_fields__}),
        lambda row: row["id"],
    )

"""Gaps: the positions that a log jumps over when it may have lost its tail.

The database decides, in `inorder.check_log`, and `inorder.append` refuses a log that has not been
checked on the present server. The SQL here is for the tenant `$1`.
"""

import logging
from datetime import datetime
from functools import partial
from typing import Annotated, Literal, NamedTuple, get_args

from msgspec import Meta

from base.decoding import Output
from base.postgres.database import Session
from streams import metrics

log = logging.getLogger("inorder")

Cause = Literal["failover", "restore", "went_backwards"]

# It grows with every gap, so whoever holds positions in memory can tell that they may be lost.
EPOCH = "(SELECT coalesce(max(next), 0) FROM inorder.gaps WHERE tenant = $1)"

_CHECK = "SELECT inorder.check_log($1, $2, $3, $4, $5, $6)"
_GAPS = "SELECT after, next, at, cause FROM inorder.gaps WHERE tenant = $1"
_EXPLANATIONS = {
    "failover": "a replica was promoted",
    "restore": "the database was restored",
    "went_backwards": "it ends below a position that this node has seen",
}

for _cause in get_args(Cause):
    metrics.gaps.labels(_cause)


class Gap(Output, kw_only=True):
    """Positions that the log jumped over. Events that had them may have been lost."""

    after: Annotated[int, Meta(description="The last position before the gap.")]
    next: Annotated[int, Meta(description="The first position after the gap.")]
    at: datetime
    cause: Cause


class Seen(NamedTuple):
    """The highest head that a node has seen, and the `created_at` of the log that had it."""

    log: datetime | None = None
    head: int = 0


NOTHING_SEEN = Seen()


def events_between(low: str, high: str) -> str:
    """SQL for the number of positions above `low` and up to `high` that are in no gap."""
    return f"""({high} - {low} - (
        SELECT coalesce(sum(least(g.next - 1, {high}) - greatest(g.after, {low})), 0)::bigint
        FROM inorder.gaps g WHERE g.tenant = $1 AND g.next - 1 > {low} AND g.after < {high}))"""


async def list_gaps(db: Session, tenant: str) -> list[Gap]:
    return [Gap(**row) for row in await db.all(f"{_GAPS} ORDER BY next", tenant)]


async def check_log(
    db: Session,
    tenant: str,
    *,
    lossless: bool = False,
    restored: bool = False,
    seen: Seen = NOTHING_SEEN,
    patient: bool = True,
) -> Gap | None:
    """Makes a gap if the log may have lost its tail, and records that the database is alive.

    Unless `patient`, it does nothing while another transaction holds the log.
    """
    following = await db.value(_CHECK, tenant, lossless, restored, *seen, patient)
    if not following:
        return None
    [row] = await db.all(f"{_GAPS} AND next = $2", tenant, following)
    gap = Gap(**row)
    db.after_commit(partial(_report, tenant, gap))
    return gap


async def mark_restored(db: Session) -> dict[str, Gap]:
    """Makes a gap in every tenant's log. Nodes may be running."""
    made = {}
    for (tenant,) in await db.all("SELECT tenant FROM inorder.logs ORDER BY tenant"):
        if gap := await check_log(db, tenant, restored=True):
            made[tenant] = gap
    return made


def _report(tenant: str, gap: Gap) -> None:
    metrics.gaps.labels(gap.cause).inc()
    log.warning(
        "The log of the tenant %s has a gap, because %s. Events after position %d may have been "
        "lost, and the next position is %d",
        *(tenant, _EXPLANATIONS[gap.cause], gap.after, gap.next),
    )

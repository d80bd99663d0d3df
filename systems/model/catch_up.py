"""How far a running system has come since it was started, and how long the rest may take."""

from typing import NamedTuple

from streams.gaps import events_between
from systems.model.context import Context

_RECENT_SECONDS = 60
_SAMPLE = 200

_DELIVERED = """
    SELECT position, last_position, id, lane FROM inorder.attempts
    WHERE tenant = $1 AND system = s.slot AND kind = 'd' AND error IS NULL AND id >= started.us
"""
# Arrivals count only from the first sampled delivery on: a burst before it is just backlog. Each
# lane passes through the whole log, so the pace is the average of theirs.
_PROGRESS = f"""
SELECT (
        SELECT {events_between("(a.position - 1)", "$3::bigint")}
        FROM ({_DELIVERED} ORDER BY id LIMIT 1) a WHERE a.position <= $3) AS done,
    recent.*,
    (SELECT greatest(extract(epoch FROM now() - logged_at), 0)::float FROM inorder.events
     WHERE tenant = $1 AND position > $3 ORDER BY position LIMIT 1) AS behind_seconds,
    (SELECT (count(*) - 1) / greatest(extract(epoch FROM now() - min(logged_at))::float, 1)
     FROM (
        SELECT logged_at FROM inorder.events WHERE tenant = $1
        ORDER BY position DESC LIMIT {_SAMPLE} + 1) newest
     WHERE logged_at > to_timestamp(recent.since / 1e6) HAVING count(*) > 0) AS inflow
FROM (SELECT slot, lanes FROM inorder.systems WHERE tenant = $1 AND id = $2) s, (
    SELECT (extract(epoch FROM at) * 1e6)::bigint AS us FROM inorder.history
    WHERE tenant = $1 AND system_id = $2 AND action = 'started' ORDER BY id DESC LIMIT 1
) started, LATERAL (
    SELECT sum({events_between("lane.low", "lane.high")})::bigint AS passed,
        min(since) AS since, sum(until - since)::bigint / 1e6::float AS took
    FROM (
        SELECT min(last_position) AS low, max(last_position) AS high,
            min(id) AS since, max(id) AS until
        FROM (
            {_DELIVERED}
              AND id > (extract(epoch FROM now()) * 1e6)::bigint - {_RECENT_SECONDS}000000
            ORDER BY id DESC LIMIT {_SAMPLE} + 20 * (s.lanes - 1)) a
        GROUP BY lane) lane
) recent
"""


class Progress(NamedTuple):
    percent: int
    # The age of the oldest event that waits.
    behind_seconds: float
    # None until there is a pace to go by.
    seconds_left: float | None = None
    # Events come faster than they leave.
    losing: bool = False


async def progress(context: Context, system_id: str, cursor: int, lag: int) -> Progress:
    """Measured in events of the log, matching or not, which positions give without counting."""
    row = await context.db.first(_PROGRESS, context.tenant, system_id, cursor)
    if row is None:
        return Progress(0, 0)
    done = row["done"] or 0
    so_far = Progress(100 * done // max(done + lag, 1), row["behind_seconds"] or 0)
    if not (row["passed"] and row["took"]):
        return so_far
    gain = row["passed"] / row["took"] - (row["inflow"] or 0)
    return so_far._replace(seconds_left=lag / gain) if gain > 0 else so_far._replace(losing=True)

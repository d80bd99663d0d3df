"""How far a running system has come since it was started, and how long the rest may take."""

from typing import NamedTuple

from systems.model.context import Context

_RECENT_SECONDS = 60
_SAMPLE = 200

_DELIVERED = """
    SELECT position, last_position, id FROM inorder.attempts
    WHERE tenant = $1 AND system_id = $2 AND kind = 'delivery' AND accepted AND id >= started.us
"""
# Arrivals count only from the first sampled delivery on: a burst before it is just backlog.
_PROGRESS = f"""
SELECT (SELECT position - 1 FROM ({_DELIVERED} ORDER BY id LIMIT 1) a) AS began_after,
    recent.*,
    (SELECT extract(epoch FROM now() - logged_at)::float FROM inorder.events
     WHERE tenant = $1 AND position = $3::bigint + 1) AS behind_seconds,
    (SELECT ($4 - position) / greatest(extract(epoch FROM now() - logged_at)::float, 1)
     FROM inorder.events WHERE tenant = $1 AND position >= $4::bigint - {_SAMPLE}
       AND position <= $4 AND logged_at > to_timestamp(recent.since / 1e6)
     ORDER BY position LIMIT 1) AS inflow
FROM (
    SELECT (extract(epoch FROM at) * 1e6)::bigint AS us FROM inorder.history
    WHERE tenant = $1 AND system_id = $2 AND action = 'started' ORDER BY id DESC LIMIT 1
) started, LATERAL (
    SELECT max(last_position) - min(last_position) AS passed, min(id) AS since,
        (max(id) - min(id)) / 1e6::float AS took
    FROM (
        {_DELIVERED} AND id > (extract(epoch FROM now()) * 1e6)::bigint - {_RECENT_SECONDS}000000
        ORDER BY id DESC LIMIT {_SAMPLE}) a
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
    """Measured in positions, which the log and the attempts both have without any counting."""
    row = await context.db.first(_PROGRESS, context.tenant, system_id, cursor, cursor + lag)
    if row is None:
        return Progress(0, 0)
    done = 0 if row["began_after"] is None else max(cursor - row["began_after"], 0)
    so_far = Progress(100 * done // max(done + lag, 1), row["behind_seconds"] or 0)
    if not (row["passed"] and row["took"]):
        return so_far
    gain = row["passed"] / row["took"] - (row["inflow"] or 0)
    return so_far._replace(seconds_left=lag / gain) if gain > 0 else so_far._replace(losing=True)

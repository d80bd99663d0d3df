"""Looks at which worker holds what, which the API does not show."""

from tests.support.waiting import until

_SHARES = """
SELECT count(s.id) FROM inorder.workers w LEFT JOIN inorder.systems s ON s.worker_id = w.id
GROUP BY w.id ORDER BY 1
"""


async def until_shared(sql, *shares):
    """Waits until there are that many workers, holding that many systems, fewest first."""
    found = None

    async def shared():
        nonlocal found
        found = tuple(row[0] for row in await sql.fetch(_SHARES))
        return found == shares

    await until(shared, lambda: f"shares of {shares}, not {found}")


async def until_expired(sql):
    """Waits until every lease has run out."""
    await until(lambda: sql.fetchval("SELECT bool_and(expires_at < now()) FROM inorder.workers"))

"""Gaps: the positions that a log jumps over when it may have lost its tail.

The SQL here is for the tenant `$1`.
"""

# It grows with every gap, so whoever holds positions in memory can tell that they may be lost.
EPOCH = "(SELECT coalesce(max(next), 0) FROM inorder.gaps WHERE tenant = $1)"


def events_between(low: str, high: str) -> str:
    """SQL for the number of positions above `low` and up to `high` that are in no gap."""
    return f"""({high} - {low} - (
        SELECT coalesce(sum(least(g.next - 1, {high}) - greatest(g.after, {low})), 0)::bigint
        FROM inorder.gaps g WHERE g.tenant = $1 AND g.next - 1 > {low} AND g.after < {high}))"""

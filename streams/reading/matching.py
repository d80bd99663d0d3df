"""Finds the events of a topic through an index, without reading the others."""

from streams.topics import kind_sql


def matching_positions(patterns: str, after: str, through: str, where: str, limit: str) -> str:
    """A query for the `position` of the first `limit` matching events of the tenant `$1`, in order.

    The arguments are SQL. `patterns` is a text array of `Part.pattern`, the positions are above
    `after` and up to `through`, and `where` is a further condition on the event `e`.
    """
    return f"""
    SELECT hit.position FROM inorder.event_types k, LATERAL (
        SELECT e.position FROM inorder.events e
        WHERE (e.tenant, e.stream, e.type, e.position) > ($1, k.stream, k.type, {after})
          AND e.tenant = $1 AND e.stream = k.stream AND e.type = k.type
          AND e.position > {after} AND e.position <= {through} AND ({where})
        ORDER BY e.position LIMIT {limit}
    ) hit
    WHERE k.tenant = $1 AND {kind_sql("k")} LIKE ANY ({patterns})
    ORDER BY hit.position LIMIT {limit}
    """

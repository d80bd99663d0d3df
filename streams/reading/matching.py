"""Finds the events of a topic or a key through an index, without reading the others.

The cost does not depend on the number of streams. Each part of a topic has an index of its own:

- `*` reads the primary key.
- `*/type` and `*/prefix*` read `events_type`, once for each matching row of `types`.
- A named stream reads `events_kind`, once for each of that stream's matching types.

The arguments of these functions are SQL, for the tenant `$1`.
"""

from typing import NamedTuple

from streams.topics import EVERYTHING, kind_sql

# `events_type` and `events_key` end in this expression. The primary key cannot give its order, so
# the planner does not walk the whole log, even without statistics.
_INDEXED_POSITION = "e.position + 0"


class _Window(NamedTuple):
    after: str
    through: str
    where: str
    limit: str
    order: str

    def events(self, condition: str, position: str = "e.position") -> str:
        return f"""
        SELECT e.position FROM inorder.events e
        WHERE e.tenant = $1 AND {condition}
          AND {position} > {self.after} AND {position} <= {self.through} AND ({self.where})
        ORDER BY {position} {self.order} LIMIT {self.limit}
        """


def matching_positions(
    patterns: str, after: str, through: str, where: str, limit: str, *, descending: bool = False
) -> str:
    """A query for the `position` of the first `limit` matching events, in order.

    `patterns` is a text array of `Part.pattern`, the positions are above `after` and up to
    `through`, and `where` is a further condition on the event `e`. With `descending` it gives
    the last ones, newest first.
    """
    order = "DESC" if descending else "ASC"
    everything = f"'{EVERYTHING.pattern}' = ANY ({patterns})"

    window = _Window(after, through, where, limit, order)
    of_type = window.events("lower(e.type) = lower(kind.type)", _INDEXED_POSITION)
    # The row comparison adds nothing, but keeps the planner on `events_kind`. It must hold for
    # every entry that the scan meets, or the scan would not stop at the next stream or type.
    beyond, start = ("<=", through) if descending else (">", after)
    of_kind = window.events(f"""e.stream = kind.stream AND e.type = kind.type AND
        (e.tenant, e.stream, e.type, e.position) {beyond} ($1, kind.stream, kind.type, {start})""")
    return f"""
    SELECT DISTINCT hits.position FROM (
        ({window.events(everything)})
        UNION ALL
        SELECT hit.position FROM ({_any_stream_types(patterns)}) kind, LATERAL ({of_type}) hit
        WHERE NOT {everything}
        UNION ALL
        SELECT hit.position FROM ({named_kinds(patterns)}) kind, LATERAL ({of_kind}) hit
        WHERE NOT {everything}
    ) hits ORDER BY hits.position {order} LIMIT {limit}
    """


def key_positions(
    key: str, after: str, through: str, where: str, limit: str, *, descending: bool = False
) -> str:
    """Like `matching_positions`, for the events with a key."""
    window = _Window(after, through, where, limit, "DESC" if descending else "ASC")
    has_key = f"hashtextextended(e.key, 0) = hashtextextended({key}, 0) AND e.key = {key}"
    return window.events(has_key, _INDEXED_POSITION)


def named_kinds(patterns: str) -> str:
    """A query for the `stream` and `type` of the catalogue's entries in the streams that
    `patterns` names, as far as it matches them."""
    return f"""
    SELECT entry.stream, entry.type FROM (
        SELECT DISTINCT replace(split_part(pattern, ',', 1), chr(92), '') COLLATE "C" AS name
        FROM unnest({patterns}) pattern WHERE left(pattern, 1) <> '%'
    ) named, LATERAL (
        SELECT stream, type FROM inorder.event_types entry
        WHERE entry.tenant = $1 AND entry.stream = named.name
          AND (entry.tenant, entry.stream, entry.type) > ($1, named.name, '')
          AND {kind_sql("entry")} LIKE ANY ({patterns})
        ORDER BY entry.type OFFSET 0
    ) entry
    """


def _any_stream_types(patterns: str) -> str:
    """With no stream before the comma, only a pattern for any stream can match."""
    return f"""
    SELECT known.type FROM inorder.types known
    WHERE known.tenant = $1 AND ',' || lower(known.type) LIKE ANY ({patterns}) OFFSET 0
    """

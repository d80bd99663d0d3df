"""Finds entries of the catalogue by topic, at a cost that does not grow with the streams.

A *kind* is a pair of stream and type. A tenant may have millions of streams, but has few types.
"""

from collections.abc import Iterable

from base.postgres.database import Session
from streams.catalogue.overlap import overlap
from streams.topics import EVERYTHING, Part, Selector

Kind = tuple[str, str]

# It sorts after every character of a stream or type.
_LAST = "\x7f"
_MOST_TYPES = 2000
_OURS = "FROM inorder.event_types WHERE tenant = $1"

# Parts are given as $2 streams, and ranges of types in lower case from $3 to $4.
_PARTS = "unnest($2::text[], $3::text[], $4::text[]) AS part (name, low, high)"
# Each step jumps to the next type in the index, over all the streams that have this one.
_TYPES_OF_ANY_STREAM = f"""
types (folded, high) AS (
    SELECT (SELECT lower(type) {_OURS} AND lower(type) >= part.low ORDER BY 1 LIMIT 1), part.high
    FROM {_PARTS} WHERE part.name = '*'
    UNION ALL
    SELECT (SELECT lower(type) {_OURS} AND lower(type) > folded ORDER BY 1 LIMIT 1), high
    FROM types WHERE folded < high
)"""
# `|| ''` and the range in place of an equality each leave the planner only the right index.
_IN_STREAM = f"{_OURS} AND stream = part.name AND lower(type) || '' BETWEEN part.low AND part.high"


def _limit(parameter: int) -> str:
    """Hides a limit from the planner, which then reads the index in order. Otherwise, with stale
    statistics, it may expect fewer rows than the limit, and read and sort them all."""
    return f"(SELECT ${parameter}::int)"


def _of_type(first_stream: str) -> str:
    return f"""{_OURS} AND (lower(type), stream) >= (types.folded, {first_stream})
        AND lower(type) <= types.folded"""


_KINDS = f"""
WITH RECURSIVE {_TYPES_OF_ANY_STREAM}
SELECT k.* FROM {_PARTS}, LATERAL (
    SELECT stream, type {_IN_STREAM} AND (stream > $5 OR type > $6) ORDER BY type LIMIT {_limit(7)}
) k WHERE part.name <> '*' AND part.name >= $5::text COLLATE "C"
UNION
SELECT k.* FROM types, LATERAL (
    SELECT stream, type {_of_type("$5")} AND (stream > $5 OR type > $6)
    ORDER BY lower(type), stream FETCH FIRST {_limit(7)} ROWS WITH TIES
) k WHERE types.folded <= types.high
ORDER BY 1, 2 LIMIT $7
"""
_ALL_KINDS = (
    f"SELECT stream, type {_OURS} AND (stream, type) > ($2, $3) ORDER BY 1, 2 LIMIT {_limit(4)}"
)
_SAMPLES = f"""
WITH RECURSIVE {_TYPES_OF_ANY_STREAM}
(SELECT k.* FROM {_PARTS}, LATERAL (SELECT stream, type {_IN_STREAM} LIMIT {_MOST_TYPES}) k
 WHERE part.name <> '*' LIMIT {_MOST_TYPES})
UNION
SELECT k.* FROM (SELECT * FROM types WHERE folded <= high LIMIT {_MOST_TYPES}) types, LATERAL (
    SELECT stream, type {_of_type("''")} ORDER BY lower(type), stream LIMIT {_limit(5)}
) k
ORDER BY 1, 2
"""


def covered(parts: Iterable[Part], scope: Selector | None) -> set[Part]:
    """The catalogue has no attributes, so only a scope's topic limits it."""
    return set(overlap(parts, scope.parts) if scope else parts)


async def find_kinds(
    db: Session, tenant: str, parts: set[Part], limit: int, after: Kind = ("", "")
) -> list[Kind]:
    """The first kinds after `after` that the parts match, in order."""
    if EVERYTHING in parts:
        rows = await db.all(_ALL_KINDS, tenant, *after, limit)
    else:
        rows = await db.all(_KINDS, tenant, *_ranges(parts), *after, limit)
    return [(row[0], row[1]) for row in rows]


async def sample_kinds(db: Session, tenant: str, parts: set[Part], streams: int) -> list[Kind]:
    """Every type that the parts match, with a few of the streams that have it."""
    return [(r[0], r[1]) for r in await db.all(_SAMPLES, tenant, *_ranges(parts), streams)]


def _ranges(parts: set[Part]) -> tuple[list[str], list[str], list[str]]:
    return (
        [part.stream for part in parts],
        [part.type for part in parts],
        [part.type + _LAST * part.prefix for part in parts],
    )

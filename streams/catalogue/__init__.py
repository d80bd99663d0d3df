"""The catalogue of event types, and the JSON Schemas that publishing enforces."""

from typing import Annotated

import msgspec
from msgspec import Meta, Raw
from sqlalchemy import select, update
from sqlalchemy.dialects.postgresql import insert

from base.decoding import Input, Output, nested_deeper
from base.errors import invalid
from base.paging import Page, Paging, page
from base.postgres.database import Row, Session
from streams.catalogue.kinds import covered, find_kinds
from streams.events import check_stream, check_type
from streams.schemas.checker import SchemaChecker
from streams.tables import event_types, logs
from streams.topics import EVERYTHING, Selector

_NULL = b"null"
_MAX_NESTING = 64
_PAGE_BYTES = 4 << 20
_ENTRIES = f"""
SELECT * FROM (
    SELECT k.*, sum(coalesce(octet_length(example), 0) + coalesce(octet_length(schema), 0))
        OVER (ORDER BY k.stream, k.type) AS total
    FROM unnest($2::text[], $3::text[]) wanted (stream, type), LATERAL (
        SELECT * FROM inorder.event_types
        WHERE tenant = $1 AND stream = wanted.stream AND type = wanted.type LIMIT 1
    ) k
) weighed WHERE total < {_PAGE_BYTES} ORDER BY stream, type
"""
_Schema = Annotated[
    Raw,
    Meta(
        description="A JSON Schema that `data` must satisfy.",
        extra_json_schema={"type": ["object", "boolean", "null"]},
    ),
]


class EventTypeDetails(Input, kw_only=True):
    """The details of an event type. They replace all earlier details."""

    description: Annotated[str, Meta(max_length=2000)] | None = None
    example: Raw = msgspec.field(default_factory=lambda: Raw(_NULL))
    schema: _Schema = msgspec.field(default_factory=lambda: Raw(_NULL))


class EventType(Output, kw_only=True):
    """An entry of the catalogue."""

    stream: str
    type: str
    description: str | None
    example: Raw
    schema: _Schema


async def list_event_types(
    db: Session, tenant: str, paging: Paging, scope: Selector | None = None
) -> Page[EventType]:
    stream, _, type = paging.after.partition("/")
    parts = covered([EVERYTHING], scope)
    kinds = await find_kinds(db, tenant, parts, paging.limit + 1, (stream, type))
    rows = await db.all(_ENTRIES, tenant, [k[0] for k in kinds], [k[1] for k in kinds])
    if 1 < len(rows) < len(kinds):  # The page is full in bytes, and its last row is the spare one.
        paging = Paging(limit=len(rows) - 1)
    return page(rows, paging, _event_type, lambda row: f"{row['stream']}/{row['type']}")


async def find_event_type(
    db: Session, tenant: str, stream: str, type: str, scope: Selector | None = None
) -> Row | None:
    stream = stream.lower()
    if scope and not any(part.matches(stream, type) for part in scope.parts):
        return None
    return await db.first(select(event_types).filter_by(tenant=tenant, stream=stream, type=type))


async def describe_event_type(
    db: Session,
    checker: SchemaChecker,
    tenant: str,
    stream: str,
    type: str,
    details: EventTypeDetails,
) -> EventType:
    name = {"tenant": tenant, "stream": check_stream(stream), "type": check_type(type)}
    example, schema = _given(details.example, "example"), _given(details.schema, "schema")
    if schema:
        await checker.accept(db, tenant, (name["stream"], type), schema, example)
    values = {"description": details.description, "example": example, "schema": schema}
    async with db.transaction() as tx:
        await tx.run(
            update(logs)
            .where(logs.c.tenant == tenant)
            .values(schema_revision=logs.c.schema_revision + 1)
        )
        [row] = await tx.all(
            insert(event_types)
            .values(name | values)
            .on_conflict_do_update(index_elements=list(name), set_=values)
            .returning(event_types)
        )
    return _event_type(row)


def _given(raw: Raw, name: str) -> bytes | None:
    if nested_deeper(bytes(raw), _MAX_NESTING):
        raise invalid(name, f"is nested more than {_MAX_NESTING} deep. Flatten it.")
    return None if bytes(raw) == _NULL else bytes(raw)


def _event_type(row: Row) -> EventType:
    return EventType(
        stream=row["stream"],
        type=row["type"],
        description=row["description"],
        example=Raw(row["example"] or _NULL),
        schema=Raw(row["schema"] or _NULL),
    )

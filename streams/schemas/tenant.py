"""Finds a tenant's schemas, reading only those that its events need."""

from collections.abc import Collection
from dataclasses import dataclass

from base.postgres.database import Session

Kind = tuple[str, str]

_CACHE_BYTES = 16 << 20
_ENTRY_BYTES = 512
_CURRENT = """
SELECT schema_revision, EXISTS (
    SELECT FROM inorder.event_types WHERE tenant = $1 AND schema IS NOT NULL
) FROM inorder.logs WHERE tenant = $1
"""


def _described(stream: str, type: str) -> str:
    """Topics ignore a type's case, so another spelling must not get past a schema."""
    return f"""
    FROM inorder.event_types
    WHERE tenant = $1 AND stream = {stream} AND lower(type) = lower({type} COLLATE "C")
      AND schema IS NOT NULL
    """


_WITH_SCHEMA = f"""
SELECT k.stream, k.type FROM unnest($2::text[], $3::text[]) k (stream, type),
    LATERAL (SELECT {_described("k.stream", "k.type")} LIMIT 1) found
"""
_SCHEMA = f"SELECT schema {_described('$2', '$3::text')} ORDER BY type = $3 DESC, type DESC LIMIT 1"


@dataclass(frozen=True, eq=False)
class Schemas:
    """A tenant's schemas at one revision. An append checks that the revision is still current."""

    tenant: str
    revision: int = 0
    exist: bool = False


async def load_schemas(db: Session, tenant: str, known: Schemas) -> Schemas:
    row = await db.first(_CURRENT, tenant)
    return known if row is None or row[0] == known.revision else Schemas(tenant, *row)


class SchemaCache:
    """The text of recently used schemas, and None for kinds of event that have no schema."""

    def __init__(self) -> None:
        self._known: dict[tuple[Schemas, Kind], bytes | None] = {}
        self._size = 0

    async def described(self, db: Session, schemas: Schemas, kinds: Collection[Kind]) -> set[Kind]:
        """Those of `kinds` that have a schema."""
        found = {kind for kind in kinds if self._known.get((schemas, kind))}
        if unknown := [kind for kind in kinds if (schemas, kind) not in self._known]:
            rows = await db.all(_WITH_SCHEMA, schemas.tenant, *zip(*unknown, strict=True))
            found.update((row[0], row[1]) for row in rows)
            for kind in unknown:
                if kind not in found:
                    self._keep(schemas, kind, None)
        return found

    async def schema(self, db: Session, schemas: Schemas, kind: Kind) -> bytes | None:
        if (schemas, kind) not in self._known:
            self._keep(schemas, kind, await db.value(_SCHEMA, schemas.tenant, *kind))
        return self._known[schemas, kind]

    def _keep(self, schemas: Schemas, kind: Kind, schema: bytes | None) -> None:
        if self._size > _CACHE_BYTES:
            self._known, self._size = {}, 0
        self._known[schemas, kind] = schema
        self._size += _ENTRY_BYTES + len(schema or b"")

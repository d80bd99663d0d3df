"""The queue of alerts as it is stored, and the latest alert as a system's status shows it."""

from datetime import datetime
from typing import Literal

import msgspec
from sqlalchemy import BigInteger, Column, Identity, Index, Integer, Table, Text, text
from sqlalchemy.dialects.postgresql import JSONB

from base.decoding import Output
from streams.tables import Time, key, metadata, now, required
from systems.model.stored import in_utc
from systems.model.tables import belongs_to

alerts = Table(
    "alerts",
    metadata,
    key("tenant"),
    key("system_id"),
    key("id", BigInteger, Identity()),
    required("facts", JSONB),
    required("attempts", Integer, "0"),
    Column("error", Text),
    now("created_at"),
    now("due_at"),
    Column("sent_at", Time),
    belongs_to("systems", "system_id"),
    Index("alerts_unsent", "due_at", postgresql_where=text("sent_at IS NULL")),
)

# Of the row `s` of `systems`, in the tenant `$1`: what `alert_status` takes, or null.
LATEST_ALERT = """(
    SELECT to_jsonb(a) FROM inorder.alerts a WHERE a.tenant = $1 AND a.system_id = s.id
    ORDER BY a.id DESC LIMIT 1
)"""


class Alert(Output, kw_only=True):
    """The latest email to the owner: when it was sent, or queued and why it has not left."""

    state: Literal["pending", "sent"]
    at: datetime
    kind: Literal["halted", "drill", "running"]
    error: str | None


def alert_status(row: dict[str, dict[str, str]]) -> Alert:
    values = {
        "state": "sent" if row["sent_at"] else "pending",
        "at": row["sent_at"] or row["created_at"],
        "kind": row["facts"]["kind"],
        "error": row["error"],
    }
    return in_utc(msgspec.convert(values, Alert))

"""The queue of alerts as it is stored, and the latest alert as a system's status shows it."""

from datetime import datetime
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta
from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Float,
    ForeignKey,
    Identity,
    Index,
    Integer,
    Table,
    Text,
    text,
)
from sqlalchemy.dialects.postgresql import JSONB

from base.decoding import Output
from streams.tables import Name, Time, key, metadata, now, required
from systems.model.stored import in_utc
from systems.model.tables import belongs_to

AlertKind = Literal["halted", "drill", "running", "warning"]

# The two recipients that are not an email address. Both are looked up when the alert is sent.
OWNER = "owner"
ALERT_URL = "url"

# One row for each recipient, so that one that fails neither holds up nor repeats another.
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
    required("recipient", Text, OWNER),
    # An alert is queued for the owner only. Preparing it adds the count and the other recipients.
    required("prepared", Boolean, "true"),
    # The node that is sending it renews `claimed_until`. `claim` identifies that one send.
    Column("claim", Text),
    Column("claimed_until", Time),
    belongs_to("systems", "system_id"),
    Index("alerts_unsent", "due_at", postgresql_where=text("sent_at IS NULL")),
)

# How many alerts were sent lately. The rows outlive a system, so deleting one resets nothing.
alert_allowances = Table(
    "alert_allowances",
    metadata,
    key("tenant", Name, ForeignKey("inorder.tenants.id", ondelete="CASCADE")),
    key("subject"),
    required("used", Float, "0"),
    now("used_at"),
)

# Of the row `s` of `systems`, in the tenant `$1`: what `alert_status` takes, or null.
LATEST_ALERT = f"""(
    SELECT to_jsonb(a) || jsonb_build_object('copies', ARRAY(
        SELECT to_jsonb(c) - 'facts' FROM inorder.alerts c
        WHERE c.tenant = $1 AND c.system_id = a.system_id AND c.id > a.id
          AND c.facts->'token' = a.facts->'token' AND c.recipient <> '{ALERT_URL}' ORDER BY c.id))
    FROM inorder.alerts a WHERE a.tenant = $1 AND a.system_id = s.id AND a.recipient = '{OWNER}'
    ORDER BY a.id DESC LIMIT 1
)"""


class AlertCopy(Output, kw_only=True):
    """The same email to one of `alertEmails`."""

    to: str
    state: Literal["pending", "sent"]
    error: str | None


class Alert(Output, kw_only=True):
    """The latest email to the owner: when it was sent, or when it was queued and why it waits."""

    state: Literal["pending", "sent"]
    at: datetime
    kind: AlertKind
    error: str | None
    copies: Annotated[list[AlertCopy], Meta(description="One for each of `alertEmails`.")] = (
        msgspec.field(default_factory=list)
    )


def alert_status(row: dict[str, Any]) -> Alert:
    values = {
        **_outcome(row),
        "at": row["sent_at"] or row["created_at"],
        "kind": row["facts"]["kind"],
        "copies": [{"to": copy["recipient"], **_outcome(copy)} for copy in row["copies"]],
    }
    return in_utc(msgspec.convert(values, Alert))


def _outcome(row: dict[str, Any]) -> dict[str, Any]:
    return {"state": "sent" if row["sent_at"] else "pending", "error": row["error"]}

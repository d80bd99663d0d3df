"""Hands due alerts to one node at a time, and records how sending them went."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass

import msgspec

from base.ids import new_id
from base.postgres.database import Database, Row, Session
from base.postgres.shards import across_tenants, reachable
from systems.alerts.allowances import Allowance, refund
from systems.alerts.compose import Notice
from systems.alerts.queue import Facts
from systems.model.alert_queue import ALERT_URL, OWNER

CLAIM_SECONDS = 20
# As multiples of what one system may send.
_PER_ADDRESS, _PER_TENANT = 5, 100
_MOST_IN_ONE_EMAIL = 200
_ALL_EMAILS = "emails"
_DELAYED = "It is delayed, because many alerts have been emailed in the last hour"

_UNCLAIMED = "(claimed_until IS NULL OR claimed_until <= now())"
DUE = f"""
SELECT tenant, prepared, recipient = '{ALERT_URL}' AS to_url FROM inorder.alerts
WHERE sent_at IS NULL AND due_at <= now() AND {_UNCLAIMED} AND {reachable()}
GROUP BY 1, 2, 3 ORDER BY min(due_at)
"""
# A recipient gets a system's alerts in order, so "running again" never overtakes "halted".
_CLAIMABLE = f"""
SELECT a.system_id, a.id, a.recipient, a.facts, a.attempts, s.name, s.owner_email
FROM inorder.alerts a JOIN inorder.systems s ON s.tenant = a.tenant AND s.id = a.system_id
WHERE a.tenant = $1 AND s.tenant = $1 AND (a.recipient = '{ALERT_URL}') = $2
  AND a.sent_at IS NULL AND a.prepared AND a.due_at <= now() AND {_UNCLAIMED}
  AND NOT EXISTS (
    SELECT FROM inorder.alerts earlier
    WHERE earlier.tenant = $1 AND earlier.system_id = a.system_id AND earlier.id < a.id
      AND earlier.recipient = a.recipient AND earlier.prepared AND earlier.sent_at IS NULL)
ORDER BY a.due_at, a.id LIMIT {_MOST_IN_ONE_EMAIL}
"""
_CHOSEN = "tenant = $1 AND system_id = ANY ($2::text[]) AND id = ANY ($3::bigint[])"
_UNTIL = f"claimed_until = now() + interval '{CLAIM_SECONDS} seconds'"
_CLAIM = f"UPDATE inorder.alerts SET claim = $4, {_UNTIL}, attempts = attempts + 1 WHERE {_CHOSEN}"
_RENEW = f"UPDATE inorder.alerts SET {_UNTIL} WHERE {_CHOSEN} AND claim = $4 RETURNING 1"
_SENT = f"""
UPDATE inorder.alerts SET sent_at = now(), error = NULL WHERE {_CHOSEN} AND sent_at IS NULL
"""
# A node that has lost its claim must not cut the next one short. A new address, which sets
# `attempts` to 0, must not inherit the old one's back-off.
_RELEASE = f"""
UPDATE inorder.alerts SET claim = NULL, claimed_until = NULL
WHERE {_CHOSEN} AND claim = $4 AND sent_at IS NULL RETURNING system_id, recipient, attempts
"""
# The alerts that wait behind one are put off with it.
_PUT_OFF = """
UPDATE inorder.alerts SET error = $4, due_at = now() + $5 * interval '1 second'
WHERE tenant = $1 AND system_id = $2 AND recipient = $3 AND prepared AND sent_at IS NULL
"""
_DISCARD = f"DELETE FROM inorder.alerts WHERE {_CHOSEN}"
_TENANTS_WITH_FAILURES = f"""
SELECT DISTINCT tenant FROM inorder.alerts WHERE sent_at IS NULL AND attempts > 0 AND {reachable()}
"""
_RETRY_NOW = """
UPDATE inorder.alerts SET due_at = now()
WHERE tenant = $1 AND sent_at IS NULL AND prepared AND due_at > now() AND claim IS NULL
"""


@dataclass(frozen=True)
class Claim:
    """One message: an alert to the URL, or an email with one or more alerts."""

    tenant: str
    # None for the alert URL.
    address: str | None
    rows: list[Row]
    id: str

    @property
    def notices(self) -> list[Notice]:
        return [
            Notice(self.tenant, row["system_id"], row["name"], msgspec.convert(row["facts"], Facts))
            for row in self.rows
        ]

    @property
    def earlier_attempts(self) -> int:
        return min(int(row["attempts"]) for row in self.rows)

    async def renew(self, db: Session) -> bool:
        return bool(await db.all(_RENEW, *self.chosen, self.id))

    async def sent(self, db: Session) -> None:
        await db.run(_SENT, *self.chosen)

    async def discard(self, db: Session) -> None:
        await db.run(_DISCARD, *self.chosen)

    async def failed(self, db: Session, error: str, wait: float) -> None:
        async with db.transaction() as tx:
            if self.address:
                await refund(tx, self.tenant, _ALL_EMAILS)
                await refund(tx, self.tenant, _subject_of(self.address))
            released = await tx.all(_RELEASE, *self.chosen, self.id)
            await _put_off(
                tx, self.tenant, [row for row in released if row["attempts"]], error, wait
            )

    @property
    def chosen(self) -> tuple[str, list[str], list[int]]:
        return self.tenant, [r["system_id"] for r in self.rows], [r["id"] for r in self.rows]


async def claim_posts(db: Database, tenant: str, room: int) -> list[Claim]:
    async with db.transaction() as tx:
        # Only for its lock. The operator's own URL is limited by system, and no further.
        await Allowance.lock(tx, tenant, "posts", 1)
        rows = await tx.all(_CLAIMABLE, tenant, True)
        return [await _claim(tx, tenant, None, [row]) for row in rows[:room]]


async def claim_emails(db: Database, tenant: str, room: int, per_hour: int) -> list[Claim]:
    claims: list[Claim] = []
    async with db.transaction() as tx:
        # This lock also keeps two nodes from claiming one alert.
        in_all = await Allowance.lock(tx, tenant, _ALL_EMAILS, per_hour * _PER_TENANT)
        by_address = defaultdict(list)
        for row in await tx.all(_CLAIMABLE, tenant, False):
            by_address[_address_of(row)].append(row)
        for address, rows in by_address.items():
            if len(claims) == room:
                break
            own = await Allowance.lock(tx, tenant, _subject_of(address), per_hour * _PER_ADDRESS)
            while rows and len(claims) < room and not (own.delay or in_all.delay):
                # The last email that the allowance permits carries all that is due.
                count = 1 if min(own.left, in_all.left) >= 2 else len(rows)
                claims.append(await _claim(tx, tenant, address, rows[:count]))
                del rows[:count]
                await own.spend(tx)
                await in_all.spend(tx)
            if delay := max(own.delay, in_all.delay):
                await _put_off(tx, tenant, rows, _DELAYED, delay)
    return claims


async def end_back_offs(db: Database) -> None:
    for (tenant,) in await across_tenants(db, _TENANTS_WITH_FAILURES):
        await db.run(_RETRY_NOW, tenant)


async def _claim(tx: Session, tenant: str, address: str | None, rows: list[Row]) -> Claim:
    claim = Claim(tenant, address, rows, new_id("claim"))
    await tx.run(_CLAIM, *claim.chosen, claim.id)
    return claim


async def _put_off(tx: Session, tenant: str, rows: list[Row], why: str, seconds: float) -> None:
    if rows:
        keys = [(tenant, row["system_id"], row["recipient"]) for row in rows]
        await tx.each(_PUT_OFF, [(*key, why, float(seconds)) for key in keys])


def _address_of(row: Row) -> str:
    return str(row["owner_email"] if row["recipient"] == OWNER else row["recipient"])


def _subject_of(address: str) -> str:
    """A hash, so that no address outlives its system. `ada+1@` and `ada+2@` are one mailbox."""
    local, _, domain = address.lower().rpartition("@")
    mailbox = f"{local.partition('+')[0]}@{domain}"
    return f"address/{hashlib.sha256(mailbox.encode()).hexdigest()[:32]}"

"""Limits how many alerts are sent, so that nobody can make Inorder flood a mailbox."""

from dataclasses import dataclass

from base.postgres.database import Session

_FIRST_DELAY_SECONDS = 15
_MOST_DOUBLINGS = 6

# The update changes nothing. It takes the lock, also on a row that another node has just added.
_LOCK = """
WITH locked AS (
    INSERT INTO inorder.alert_allowances AS a (tenant, subject) VALUES ($1, $2)
    ON CONFLICT (tenant, subject) DO UPDATE SET used = a.used RETURNING used, used_at
)
SELECT used, extract(epoch FROM now() - used_at)::float8 FROM locked
"""
_SAVE = """
UPDATE inorder.alert_allowances SET used = $3, used_at = now() WHERE tenant = $1 AND subject = $2
"""
_REFUND = """
UPDATE inorder.alert_allowances SET used = greatest(used - 1, 0) WHERE tenant = $1 AND subject = $2
"""
_PRUNE = """
DELETE FROM inorder.alert_allowances WHERE tenant = $1 AND used_at < now() - interval '1 day'
"""


@dataclass
class Allowance:
    """A leaky bucket that holds `per_hour`, and drains as much in an hour."""

    tenant: str
    subject: str
    per_hour: int
    used: float = 0
    # The seconds since it was last spent.
    idle: float = 0

    @classmethod
    async def lock(cls, tx: Session, tenant: str, subject: str, per_hour: int) -> "Allowance":
        [(used, idle)] = await tx.all(_LOCK, tenant, subject)
        return cls(tenant, subject, per_hour, used, max(idle, 0))

    @property
    def left(self) -> float:
        return self.per_hour - max(self.used - self.idle * self.per_hour / 3600, 0)

    @property
    def seconds_until_refilled(self) -> float:
        return max(1 - self.left, 0) * 3600 / self.per_hour

    @property
    def delay(self) -> float:
        """Past the allowance, each alert waits twice as long as the last, up to 16 minutes."""
        if self.left >= 1:
            return 0
        spacing: float = _FIRST_DELAY_SECONDS * 2 ** min(self.used - self.per_hour, _MOST_DOUBLINGS)
        return max(min(spacing - self.idle, self.seconds_until_refilled), 0)

    async def spend(self, tx: Session) -> None:
        self.used = min(self.per_hour - self.left + 1, self.per_hour + _MOST_DOUBLINGS)
        self.idle = 0
        await tx.run(_SAVE, self.tenant, self.subject, self.used)


async def refund(db: Session, tenant: str, subject: str) -> None:
    await db.run(_REFUND, tenant, subject)


async def prune_allowances(db: Session, tenant: str) -> None:
    await db.run(_PRUNE, tenant)

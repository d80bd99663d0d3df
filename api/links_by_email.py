"""Emails a sign-in link to a system's owner. Anyone can ask for one, so the number is limited."""

from api.calls import Services
from api.links import TENANT_IS_OPEN, NewLink, create_link
from base.errors import RateLimited
from base.postgres.database import Row, Session

PER_SYSTEM = 5
# One address may own many systems.
PER_ADDRESS = 15
# A link lasts as long as it counts, so a stranger who uses up the limit locks nobody out.
_SECONDS = 3600

_RECENT = f"""
SELECT s.name, s.owner_email,
    count(*) FILTER (WHERE l.system_id = s.id) AS for_system,
    count(*) FILTER (WHERE lower(l.owner_email) = lower(s.owner_email)) AS for_address
FROM inorder.systems s LEFT JOIN inorder.links l
    ON l.tenant = s.tenant AND l.tenant = $1 AND l.emailed
    AND l.created_at > now() - interval '{_SECONDS} seconds'
WHERE s.tenant = $1 AND s.id = $2 AND {TENANT_IS_OPEN} GROUP BY s.name, s.owner_email
"""
_LOCK = "SELECT pg_advisory_xact_lock(hashtextextended('sign-in emails of ' || $1, 0))"
_KEEP_OWNER = "SELECT FROM inorder.systems WHERE tenant = $1 AND id = $2 FOR SHARE"


async def email_link(services: Services, tenant: str, system_id: str) -> None:
    """Does nothing if there is no such system."""
    # The first check takes no lock, so that a flood of refused requests does not queue.
    if not await _within_limits(services.db, tenant, system_id):
        return
    async with services.db.transaction() as tx:
        await tx.run(_LOCK, tenant)
        await tx.run(_KEEP_OWNER, tenant, system_id)
        if not (system := await _within_limits(tx, tenant, system_id)):
            return
        new = NewLink(expires_in_seconds=_SECONDS)
        link = await create_link(tx, services.public_url, tenant, system_id, new, emailed=True)
    services.sign_in_mailer.send_soon(
        to=system["owner_email"],
        system_name=system["name"],
        link=link.url,
        expires_at=link.expires_at,
    )


async def _within_limits(db: Session, tenant: str, system_id: str) -> Row | None:
    system = await db.first(_RECENT, tenant, system_id)
    if system and (system["for_system"] >= PER_SYSTEM or system["for_address"] >= PER_ADDRESS):
        raise RateLimited(
            "Several links have been emailed in the last hour, so no other was sent. "
            "Use one of those, or try again later.",
            retry_after=_SECONDS,
        )
    return system

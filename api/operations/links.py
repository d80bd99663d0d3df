"""Sign-in links for the owners of systems."""

from api import links
from api.calls import MANAGE, Call, operation
from api.links import Link, NewLink


@operation("POST /api/systems/{system_id}/links", MANAGE, status=201)
async def create_link(call: Call, system_id: str, body: NewLink) -> Link:
    """Create a link that signs one person in to the console as the system's owner.

    It works once, and opening it does not use it up: the page has a button for that. A change of
    `ownerEmail` ends the system's links and their sessions.
    """
    return await links.create_link(call.db, call.services.public_url, call.tenant, system_id, body)

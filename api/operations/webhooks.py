"""Webhooks."""

from api.calls import INSPECT_OWN, MANAGE, MANAGE_OWN, MANAGE_SCOPED, Call, operation
from base.paging import Page, Paging
from systems.manage import webhook_secrets, webhooks
from systems.manage.sample import Sample, SampleResult, send_sample
from systems.manage.webhook_fields import NewWebhook, WebhookChanges
from systems.manage.webhook_secrets import Comparison, Differences, RotatedSecret, Rotation
from systems.manage.webhooks import ChangedWebhook, CreatedWebhook
from systems.model.webhook_status import Webhook

_ALL = "/api/systems/{system_id}/webhooks"
_ONE = _ALL + "/{webhook_id}"
_PLAIN = Sample()


@operation(f"POST {_ALL}", MANAGE_SCOPED, status=201, reaches_back=True)
async def add_webhook(call: Call, system_id: str, body: NewWebhook) -> CreatedWebhook:
    """Add a webhook.

    An owner can do this only if the system has a `scope`.
    """
    return await webhooks.add_webhook(call.context, system_id, body, by_owner=_by_owner(call))


@operation(f"GET {_ALL}", INSPECT_OWN)
async def list_webhooks(call: Call, system_id: str, query: Paging) -> Page[Webhook]:
    """List a system's webhooks."""
    return await webhooks.list_webhooks(call.context, system_id, query)


@operation(f"GET {_ONE}", INSPECT_OWN)
async def get_webhook(call: Call, system_id: str, webhook_id: str) -> Webhook:
    """Get a webhook."""
    return await webhooks.get_webhook(call.context, system_id, webhook_id)


@operation(f"PATCH {_ONE}", MANAGE_OWN)
async def change_webhook(
    call: Call, system_id: str, webhook_id: str, body: WebhookChanges
) -> ChangedWebhook:
    """Change a webhook.

    A new URL, secret or header applies from the next attempt. An owner can give `topic`,
    `events` and `match` only if the system has a `scope`. An owner who changes the URL's origin
    must give the stored credentials again, or clear them.
    """
    return await webhooks.change_webhook(
        call.context, system_id, webhook_id, body, by_owner=_by_owner(call)
    )


@operation(f"DELETE {_ONE}", MANAGE_SCOPED, status=204)
async def remove_webhook(call: Call, system_id: str, webhook_id: str) -> None:
    """Remove a webhook.

    An owner can do this only if the system has a `scope`.
    """
    await webhooks.remove_webhook(call.context, system_id, webhook_id, by_owner=_by_owner(call))


@operation(f"POST {_ONE}/rotate-secret", MANAGE_OWN)
async def rotate_secret(
    call: Call, system_id: str, webhook_id: str, body: Rotation
) -> RotatedSecret:
    """Give a webhook a new secret, with an overlap."""
    return await webhook_secrets.rotate_secret(call.context, system_id, webhook_id, body)


@operation(f"POST {_ONE}/compare", MANAGE)
async def compare_secrets(
    call: Call, system_id: str, webhook_id: str, body: Comparison
) -> Differences:
    """Say which of the given secrets are not the stored ones, and change nothing."""
    return await webhook_secrets.compare(call.context, system_id, webhook_id, body)


@operation(f"POST {_ONE}/test", MANAGE_OWN, atomic=False)
async def test_webhook(
    call: Call, system_id: str, webhook_id: str, body: Sample = _PLAIN
) -> SampleResult:
    """Send a signed sample now, in any state, and return how the receiver responded."""
    return await send_sample(
        call.context, call.services.sender, system_id, webhook_id, body, by_owner=_by_owner(call)
    )


def _by_owner(call: Call) -> bool:
    return call.caller.system_id is not None

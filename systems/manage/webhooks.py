"""Adds, changes and removes webhooks."""

from typing import Annotated, Any

from msgspec import UNSET, Meta, to_builtins
from msgspec.structs import asdict
from sqlalchemy import delete, insert, update

from base.errors import Forbidden, Invalid, invalid, shown
from base.ids import new_id
from base.paging import Page, Paging
from streams.catalogue.suggestions import topic_warnings
from streams.events import TYPE
from streams.reading.lookups import head_of, resolve_point
from streams.topics import parse_topic
from systems.manage.configure import end_back_off, given_names
from systems.manage.webhook_fields import NewWebhook, WebhookChanges
from systems.manage.webhook_settings import WebhookSettings, refuse_carried_credentials
from systems.model.context import Context, Edit, editing
from systems.model.stored import StoredWebhook, load_system
from systems.model.subscriptions import add_cursors, add_topic
from systems.model.tables import topics, webhooks
from systems.model.webhook_status import Webhook, webhook_status
from systems.outbound.profiles import check_batching
from systems.outbound.tls import describe_certificates

MAX_WEBHOOKS = 50


class ChangedWebhook(Webhook, kw_only=True):
    """A webhook, and what may be wrong with its topic."""

    warnings: Annotated[
        list[str], Meta(description="One for each part of the topic that matches nothing so far.")
    ]


class CreatedWebhook(ChangedWebhook, kw_only=True):
    """The only response that holds the webhook's secret."""

    secret: Annotated[str, Meta(description="Signs requests while `signing` is `hmac`.")]


async def add_webhook(
    context: Context, system_id: str, new: NewWebhook, *, by_owner: bool
) -> CreatedWebhook:
    async with editing(context, system_id) as edit:
        _need_scope(edit, by_owner, "add a webhook")
        topic = _topic(new)
        if topic is None:
            raise Invalid(
                "`topic` is required. Use `*` for every event.", code="missing_field", field="topic"
            )
        if len(edit.system.webhooks) >= MAX_WEBHOOKS:
            raise Invalid(
                f"A system has at most {MAX_WEBHOOKS} webhooks. Remove one, or add a system.",
                code="too_many_webhooks",
            )
        id, settings = new_id("wh"), WebhookSettings()
        settings.apply(new, context.guard)
        columns = await _columns(edit, id, settings, new)
        position = await resolve_point(edit.tx, context.tenant, new.start_from, "startFrom")
        await edit.tx.run(insert(webhooks).values(id=id, **edit.key, **columns))
        await add_cursors(edit, id, position)
        await add_topic(edit, id, 0, topic, new.match or None)
        await edit.save()
        await edit.record(
            "webhook_added", webhookId=id, url=settings.url, topic=topic, startsAfter=position
        )
        webhook = await _with_warnings(edit, await get_webhook(edit.context, system_id, id))
        return CreatedWebhook(**asdict(webhook), secret=settings.secrets.secret)


async def get_webhook(context: Context, system_id: str, id: str) -> Webhook:
    return webhook_status((await load_system(context.db, context.tenant, system_id)).webhook(id))


async def list_webhooks(context: Context, system_id: str, paging: Paging) -> Page[Webhook]:
    system = await load_system(context.db, context.tenant, system_id)
    rest = [webhook_status(each) for each in system.webhooks if each.id > paging.after]
    data = rest[: paging.limit]
    return Page(data=data, next=data[-1].id if len(rest) > len(data) else None)


async def change_webhook(
    context: Context, system_id: str, id: str, changes: WebhookChanges, *, by_owner: bool
) -> ChangedWebhook:
    async with editing(context, system_id) as edit:
        if any(each is not UNSET for each in (changes.topic, changes.events, changes.match)):
            _need_scope(edit, by_owner, "change a topic")
        webhook = edit.system.webhook(id)
        before = WebhookSettings.of(webhook, context.vault)
        after = WebhookSettings.of(webhook, context.vault)
        after.apply(changes, context.guard)
        if by_owner:
            refuse_carried_credentials(before, after, changes)
        await update_webhook(edit, id, **await _columns(edit, id, after, changes))
        await _change_topic(edit, webhook, changes)
        if after != before:
            await end_back_off(edit, [webhook])
        await edit.save()
        changed = await get_webhook(edit.context, system_id, id)
        await edit.record(
            "webhook_edited",
            webhookId=id,
            fields=given_names(changes),
            changes=_differences(webhook_status(webhook), changed),
        )
        return await _with_warnings(edit, changed)


async def remove_webhook(context: Context, system_id: str, id: str, *, by_owner: bool) -> None:
    async with editing(context, system_id) as edit:
        _need_scope(edit, by_owner, "remove a webhook")
        webhook = edit.system.webhook(id)
        await edit.tx.run(delete(webhooks).where(edit.own(webhooks), webhooks.c.id == id))
        await edit.save()
        await edit.record("webhook_removed", webhookId=id, url=webhook.url)


async def update_webhook(edit: Edit, id: str, **columns: Any) -> None:
    await edit.tx.run(
        update(webhooks).where(edit.own(webhooks), webhooks.c.id == id).values(columns)
    )


def _need_scope(edit: Edit, by_owner: bool, action: str) -> None:
    """Without a scope, the topics alone decide what an owner can read."""
    if by_owner and edit.system.scope is None:
        raise Forbidden(
            f"An owner can {action} only in a system that has a `scope`. Ask an operator to set "
            "one, or to make this change."
        )


async def _columns(
    edit: Edit, id: str, settings: WebhookSettings, changes: WebhookChanges
) -> dict[str, Any]:
    check_batching(settings.profile, edit.system.policy.batch, "profile")
    await edit.context.vault.confirm(edit.tx)
    columns = settings.columns(edit.context.vault, id)
    if changes.description is not UNSET:
        columns["description"] = changes.description
    return columns


async def _with_warnings(edit: Edit, webhook: Webhook) -> ChangedWebhook:
    scope = edit.system.scope.selector if edit.system.scope else None
    warnings = await topic_warnings(edit.tx, edit.system.tenant, webhook.topic, scope)
    return ChangedWebhook(**asdict(webhook), warnings=warnings)


def _differences(before: Webhook, after: Webhook) -> dict[str, dict[str, Any]]:
    """Compares what the API shows, so no secret can reach the history."""
    old, new = _for_history(before), _for_history(after)
    return {name: {"from": old[name], "to": new[name]} for name in new if old[name] != new[name]}


def _for_history(webhook: Webhook) -> dict[str, Any]:
    values: dict[str, Any] = to_builtins(webhook)
    if values["tls"]:
        values["tls"] = {name: describe_certificates(pem) for name, pem in values["tls"].items()}
    return values


def _topic(changes: WebhookChanges) -> str | None:
    if changes.events is UNSET:
        topic, field = changes.topic, "topic"
    elif changes.topic is not UNSET:
        raise invalid("events", "stands in place of `topic`. Give one of the two.")
    else:
        for type in changes.events:
            if type != "*" and not TYPE.fullmatch(type.strip().removesuffix("*")):
                raise invalid("events", f"has {shown(type)}. Give one event type in each entry.")
        topic, field = ", ".join(f"*/{type.strip()}" for type in changes.events), "events"
    if topic is UNSET:
        return None
    parse_topic(topic, field)
    return topic


async def _change_topic(edit: Edit, webhook: StoredWebhook, changes: WebhookChanges) -> None:
    last = webhook.topics[-1]
    topic = _topic(changes) or last.topic
    match = last.match if changes.match is UNSET else changes.match or None
    if (topic, match) == (last.topic, last.match):
        return
    # Publishing waits for this commit, so whoever sees a later event sees the new topic too.
    head = await head_of(edit.tx, edit.system.tenant, hold=True)
    latest = (
        topics.c.tenant == edit.system.tenant,
        topics.c.webhook_id == webhook.id,
        topics.c.after == last.after,
    )
    if last.after == head:
        await edit.tx.run(delete(topics).where(*latest))
    else:
        await edit.tx.run(update(topics).where(*latest).values(through=head))
    await add_topic(edit, webhook.id, head, topic, match)

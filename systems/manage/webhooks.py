"""Adds, changes and removes webhooks."""

from typing import Annotated, Any

from msgspec import UNSET, Meta, UnsetType
from msgspec.structs import asdict
from sqlalchemy import delete, insert, update

from base.decoding import Input
from base.errors import Invalid, invalid, shown
from base.ids import new_id
from base.paging import Page, Paging, Position
from base.postgres.database import MAX_BIGINT
from streams.events import TYPE
from streams.reading.lookups import head_of, resolve_point
from streams.topics import MAX_TOPIC_LENGTH, condition, parse_topic
from systems.manage.configure import end_back_off, given_fields, given_names
from systems.model.context import Context, Edit, editing
from systems.model.credentials import Secrets
from systems.model.stored import StoredWebhook, load_system
from systems.model.tables import cursors, topics, webhooks
from systems.model.webhook_status import Webhook, webhook_status
from systems.outbound.destination import check_credentials, check_headers, check_url
from systems.outbound.profiles import PROFILES, ProfileName, check_batching, new_secret

MAX_WEBHOOKS = 50

Url = Annotated[str, Meta(max_length=4096, description="http or https.")]
TopicText = Annotated[str, Meta(max_length=MAX_TOPIC_LENGTH, description="Picks the events.")]
Types = Annotated[
    list[str], Meta(min_length=1, max_length=500, description="Types in any stream, for `topic`.")
]
Description = Annotated[str, Meta(max_length=2000)]
Secret = Annotated[str, Meta(max_length=1024, description="Signs requests.")]
_Value = Annotated[str, Meta(max_length=1024)]
Match = Annotated[
    dict[_Value, Annotated[list[_Value], Meta(min_length=1, max_length=100)]],
    Meta(max_length=20, description="For each attribute, the values that pass."),
]


class BasicAuth(Input, kw_only=True):
    """Sent in UTF-8."""

    username: _Value
    password: _Value


class WebhookChanges(Input, kw_only=True):
    """A field that is left out stays as it is. A new topic applies to later events only."""

    url: Url | UnsetType = UNSET
    topic: TopicText | UnsetType = UNSET
    events: Types | UnsetType = UNSET
    match: Match | UnsetType | None = UNSET
    description: Description | UnsetType | None = UNSET
    secret: Secret | UnsetType = UNSET
    profile: ProfileName | UnsetType = UNSET
    basic_auth: BasicAuth | UnsetType | None = UNSET
    headers: dict[str, str] | UnsetType | None = UNSET


class NewWebhook(WebhookChanges, kw_only=True):
    """A webhook to add. It needs `topic` or `events`; a secret is generated unless given."""

    url: Url
    start_from: Annotated[
        Position | str, Meta(description="`now`, `beginning`, a position or a time.")
    ] = "now"


class CreatedWebhook(Webhook, kw_only=True):
    """The only answer that holds the webhook's secret."""

    secret: str


async def add_webhook(context: Context, system_id: str, new: NewWebhook) -> CreatedWebhook:
    topic = _topic(new)
    if topic is None:
        raise Invalid(
            "`topic` is required. Use `*` for every event.", code="missing_field", field="topic"
        )
    async with editing(context, system_id) as edit:
        if len(edit.system.webhooks) >= MAX_WEBHOOKS:
            raise Invalid(
                f"A system has at most {MAX_WEBHOOKS} webhooks. Remove one, or add a system.",
                code="too_many_webhooks",
            )
        id, secrets = new_id("wh"), Secrets(secret=new_secret())
        defaults = {"profile": "standard", "username": None}
        columns = await _columns(edit, id, defaults, secrets, new)
        position = await resolve_point(edit.tx, context.tenant, new.start_from, "startFrom")
        await edit.tx.run(insert(webhooks).values(id=id, **edit.key, **columns))
        await edit.tx.run(
            insert(cursors).values(tenant=context.tenant, webhook_id=id, position=position)
        )
        await _add_topic(edit, id, 0, topic, new.match or None)
        await edit.save()
        await edit.record("webhook_added", webhookId=id, topic=topic, startsAfter=position)
        webhook = await get_webhook(edit.context, system_id, id)
        return CreatedWebhook(**asdict(webhook), secret=secrets.secret)


async def get_webhook(context: Context, system_id: str, id: str) -> Webhook:
    return webhook_status((await load_system(context.db, context.tenant, system_id)).webhook(id))


async def list_webhooks(context: Context, system_id: str, paging: Paging) -> Page[Webhook]:
    system = await load_system(context.db, context.tenant, system_id)
    rest = [webhook_status(each) for each in system.webhooks if each.id > paging.after]
    data = rest[: paging.limit]
    return Page(data=data, next=data[-1].id if len(rest) > len(data) else None)


async def change_webhook(
    context: Context, system_id: str, id: str, changes: WebhookChanges
) -> Webhook:
    async with editing(context, system_id) as edit:
        webhook = edit.system.webhook(id)
        current = {"url": webhook.url, "profile": webhook.profile, "username": webhook.username}
        before, secrets = webhook.secrets(context.vault), webhook.secrets(context.vault)
        columns = await _columns(edit, id, current, secrets, changes)
        await update_webhook(edit, id, **columns)
        await _change_topic(edit, webhook, changes)
        if secrets != before or any(columns[name] != value for name, value in current.items()):
            await end_back_off(edit, [webhook])
        await edit.save()
        await edit.record("webhook_edited", webhookId=id, fields=given_names(changes))
        return await get_webhook(edit.context, system_id, id)


async def remove_webhook(context: Context, system_id: str, id: str) -> None:
    async with editing(context, system_id) as edit:
        edit.system.webhook(id)
        await edit.tx.run(delete(webhooks).where(edit.own(webhooks), webhooks.c.id == id))
        await edit.save()
        await edit.record("webhook_removed", webhookId=id)


async def update_webhook(edit: Edit, id: str, **columns: Any) -> None:
    await edit.tx.run(
        update(webhooks).where(edit.own(webhooks), webhooks.c.id == id).values(columns)
    )


async def _columns(
    edit: Edit, id: str, current: dict[str, Any], secrets: Secrets, changes: WebhookChanges
) -> dict[str, Any]:
    """Applies `changes` to `secrets`, and returns the webhook's checked row."""
    given = given_fields(changes)
    columns = current | {name: given[name] for name in ("profile", "description") if name in given}
    _apply_destination(edit, columns, secrets, changes)
    if changes.headers is not UNSET:
        secrets.headers = changes.headers or {}
    check_headers(secrets.headers, basic_auth=columns["username"] is not None)
    if changes.secret is not UNSET and changes.secret != secrets.secret:
        secrets.secret, secrets.previous = changes.secret, None
    if columns["profile"] != current["profile"]:
        secrets.previous = None
    PROFILES[columns["profile"]].check_secret(secrets.secret, columns["profile"])
    check_batching(columns["profile"], edit.system.policy.batch, "profile")
    await edit.context.vault.confirm(edit.tx)
    sealed = secrets.seal(edit.context.vault, id)
    return columns | {"header_names": list(secrets.headers), "sealed": sealed}


def _apply_destination(
    edit: Edit, columns: dict[str, Any], secrets: Secrets, changes: WebhookChanges
) -> None:
    if changes.url is not UNSET:
        url, credentials = check_url(changes.url, edit.context.guard)
        if credentials and changes.basic_auth:
            raise invalid("basicAuth", "is given, and the URL has credentials too. Keep one.")
        if credentials or (secrets.credentials_from_url and url != columns.get("url")):
            columns["username"], secrets.password = credentials or (None, None)
            secrets.credentials_from_url = bool(credentials)
        columns["url"] = url
        if credentials:
            return
    if changes.basic_auth is not UNSET:
        auth = changes.basic_auth
        columns["username"], secrets.password = (
            check_credentials(auth.username, auth.password, "basicAuth") if auth else (None, None)
        )
        secrets.credentials_from_url = False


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
    await _add_topic(edit, webhook.id, head, topic, match)


async def _add_topic(edit: Edit, id: str, after: int, topic: str, match: Match | None) -> None:
    await edit.tx.run(
        insert(topics).values(
            tenant=edit.system.tenant,
            webhook_id=id,
            after=after,
            through=MAX_BIGINT,
            topic=topic,
            match=match,
            patterns=[part.pattern for part in parse_topic(topic)],
            condition=condition(match),
        )
    )

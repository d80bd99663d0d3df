"""Adding, editing and removing webhooks, and the preview of a topic."""

from typing import Any

import msgspec
from aiohttp import web

from api.calls import MANAGE, READ
from api.console.forms import Form, changed, one_line
from api.console.pages.control import managed
from api.console.reads import completions, newest_events, unseen_parts
from api.console.visit import Visit, page
from api.operations import webhooks
from base.decoding import convert, decode
from base.errors import invalid
from systems.manage.webhook_secrets import Rotation
from systems.manage.webhooks import NewWebhook, WebhookChanges
from systems.model.status import System
from systems.model.webhook_status import Webhook
from systems.outbound.profiles import PROFILES

_ONE = "/systems/{system_id}/webhooks/{webhook_id}"


@page("GET POST /systems/{system_id}/new-webhook")
async def add(visit: Visit, system_id: str) -> web.Response:
    system, form = await managed(visit, system_id, MANAGE), visit.form
    if not visit.posted:
        return _editor(visit, system, None, Form({"profile": "standard", "startFrom": "now"}))
    with form.trying():
        body = _visible(form) | _secrets(form, None) | {"startFrom": form["startFrom"]}
        webhook = await webhooks.add_webhook(visit.call, system_id, convert(body, NewWebhook))
        return visit.show("secret.html", system=system, secret=webhook.secret, overlap_ends=None)
    return _editor(visit, system, None, form)


@page(f"GET POST {_ONE}")
async def edit(visit: Visit, system_id: str, webhook_id: str) -> web.Response:
    system, form = await managed(visit, system_id), visit.form
    webhook = await webhooks.get_webhook(visit.call, system_id, webhook_id)
    before = _form(webhook)
    if not visit.posted:
        return _editor(visit, system, webhook, before)
    form.values = {**before.values, **form.values}  # A bound key's form has no topic.
    with form.trying():
        if body := changed(_visible(form), _visible(before)) | _secrets(form, webhook):
            changes = convert(body, WebhookChanges)
            await webhooks.change_webhook(visit.call, system_id, webhook_id, changes)
        return visit.done(f"/systems/{system_id}", "The webhook was saved.")
    return _editor(visit, system, webhook, form)


@page(f"GET POST {_ONE}/rotate-secret")
async def rotate(visit: Visit, system_id: str, webhook_id: str) -> web.Response:
    system, form = await managed(visit, system_id), visit.form
    webhook = await webhooks.get_webhook(visit.call, system_id, webhook_id)
    if visit.posted:
        with form.trying():
            given = {"overlapSeconds": form["overlapSeconds"], "secret": form["secret"] or None}
            body = convert(given, Rotation)
            new = await webhooks.rotate_secret(visit.call, system_id, webhook_id, body)
            ends = new.overlap_ends_at
            return visit.show("secret.html", system=system, secret=new.secret, overlap_ends=ends)
    else:
        form = Form({"overlapSeconds": str(Rotation().overlap_seconds)})
    both = PROFILES[webhook.profile].standard
    return visit.show("confirm/rotate.html", system=system, webhook=webhook, both=both, form=form)


@page(f"GET POST {_ONE}/remove")
async def remove(visit: Visit, system_id: str, webhook_id: str) -> web.Response:
    system = await managed(visit, system_id, MANAGE)
    if visit.posted:
        await webhooks.remove_webhook(visit.call, system_id, webhook_id)
        return visit.done(f"/systems/{system_id}", "The webhook was removed.")
    webhook = await webhooks.get_webhook(visit.call, system_id, webhook_id)
    return visit.show("confirm/remove.html", system=system, webhook=webhook)


@page("POST /topic-preview")
async def preview(visit: Visit) -> web.Response:
    """A part of the editor, fetched as the topic is typed."""
    call, topic = visit.call, visit.form["topic"]
    suggestions = await completions(call, topic)
    # A comma at the end means that the next part is on its way.
    topic, check, unseen, matched = topic.rstrip(", "), Form(visit.form.values), [], None
    if topic:
        with check.trying("topic"):
            match = _match(check)
            unseen = await unseen_parts(call, topic)
            if visit.can(READ):
                matched = await newest_events(call, topic, limit=5, match=match)
    return visit.show(
        "topic_preview.html", suggestions=suggestions, unseen=unseen, matched=matched, check=check
    )


def _editor(visit: Visit, system: System, webhook: Webhook | None, form: Form) -> web.Response:
    profiles = [(name, name) for name in PROFILES]
    return visit.show("webhook.html", system=system, webhook=webhook, form=form, profiles=profiles)


def _form(webhook: Webhook) -> Form:
    return Form(
        {
            "url": webhook.url,
            "topic": one_line(webhook.topic),
            "match": msgspec.json.encode(webhook.match).decode() if webhook.match else "",
            "description": (webhook.description or "").replace("\r\n", "\n"),
            "profile": webhook.profile,
            "basicAuth.username": webhook.basic_auth.username if webhook.basic_auth else "",
        }
    )


def _visible(form: Form) -> dict[str, Any]:
    return {
        **{name: form[name] for name in ("url", "topic", "profile")},
        "match": _match(form),
        "description": form.optional("description"),
    }


def _match(form: Form) -> dict[str, list[str]] | None:
    return decode(b'{"match":%b}' % bytes(form.json("match")), WebhookChanges).match or None


def _secrets(form: Form, webhook: Webhook | None) -> dict[str, Any]:
    """These cannot be read back, so an empty field keeps what is stored."""
    body: dict[str, Any] = {"secret": form["secret"]} if form["secret"] else {}
    if form.optional("headers") or form["removeHeaders"]:
        body["headers"] = _headers(form["headers"])
    username, password = form["basicAuth.username"], form["basicAuth.password"]
    before = webhook.basic_auth.username if webhook and webhook.basic_auth else ""
    if before and username not in ("", before) and not password:
        raise invalid("basicAuth.password", "must be given again with a new user name.")
    if form["removeBasicAuth"]:
        body["basicAuth"] = None
    elif password or username != before:
        given = username or password
        body["basicAuth"] = {"username": username, "password": password} if given else None
    return body


def _headers(text: str) -> dict[str, str]:
    headers: dict[str, str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        name, colon, value = (piece.strip() for piece in line.partition(":"))
        if line.strip() and not colon:
            raise invalid("headers", f"line {number} has no colon. Write `Name: value`.")
        if name in headers:
            raise invalid("headers", f"line {number} repeats a name. Keep one.")
        if colon:
            headers[name] = value
    return headers

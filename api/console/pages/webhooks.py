"""Adding, editing, testing and removing webhooks, and the preview of a topic."""

import asyncio

from aiohttp import web

from api.calls import MANAGE_SCOPED, READ_OWN
from api.console import reads
from api.console.forms import Form
from api.console.pages.control import managed
from api.console.pages.webhook_form import body_of, form_of
from api.console.visit import Visit, page
from api.console.wording import pretty
from api.operations import webhooks
from base.decoding import convert
from systems.manage.sample import Sample
from systems.manage.webhook_fields import NewWebhook, WebhookChanges
from systems.manage.webhook_secrets import Rotation
from systems.model.status import System
from systems.model.webhook_status import Webhook
from systems.outbound.profiles import PROFILES

_ONE = "/systems/{system_id}/webhooks/{webhook_id}"
# Offered only to a webhook that already has it.
_SUPERSEDED = "authway"


@page("GET POST /systems/{system_id}/new-webhook")
async def add(visit: Visit, system_id: str) -> web.Response:
    system, form = await managed(visit, system_id, MANAGE_SCOPED), visit.form
    if not visit.posted:
        return await _editor(visit, system, None, form_of(None))
    with form.trying():
        body = body_of(form, None) | {"startFrom": form["startFrom"]}
        webhook = await webhooks.add_webhook(visit.call, system_id, convert(body, NewWebhook))
        return visit.show("secret.html", system=system, new=webhook, warnings=webhook.warnings)
    return await _editor(visit, system, None, form)


@page(f"GET POST {_ONE}")
async def edit(visit: Visit, system_id: str, webhook_id: str) -> web.Response:
    system, form = await managed(visit, system_id), visit.form
    webhook = await webhooks.get_webhook(visit.call, system_id, webhook_id)
    if not visit.posted:
        return await _editor(visit, system, webhook, form_of(webhook))
    with form.trying():
        if body := body_of(form, webhook):
            changes = convert(body, WebhookChanges)
            saved = await webhooks.change_webhook(visit.call, system_id, webhook_id, changes)
            if "topic" in body and saved.warnings:
                return visit.show("webhook_saved.html", system=system, webhook=saved)
        return visit.done(f"/systems/{system_id}", "The webhook was saved.")
    if form.error and form.error.code == "credentials_required":
        form.error.detail = (
            "Stored credentials are not sent to another scheme, host or port. Enter each stored "
            "password, header, client secret and client key again, or remove it."
        )
    return await _editor(visit, system, webhook, form)


async def _editor(
    visit: Visit, system: System, webhook: Webhook | None, form: Form
) -> web.Response:
    in_use = webhook.profile if webhook else None
    profiles = [(name, name) for name in PROFILES if name != _SUPERSEDED or name == in_use]
    return visit.show(
        "webhook.html",
        system=system,
        webhook=webhook,
        form=form,
        profiles=profiles,
        catalogue=await reads.receivable_types(visit.call, system.id),
    )


@page(f"GET POST {_ONE}/rotate-secret")
async def rotate(visit: Visit, system_id: str, webhook_id: str) -> web.Response:
    system, form = await managed(visit, system_id), visit.form
    webhook = await webhooks.get_webhook(visit.call, system_id, webhook_id)
    if visit.posted:
        with form.trying():
            given = {"overlapSeconds": form["overlapSeconds"], "secret": form["secret"] or None}
            body = convert(given, Rotation)
            new = await webhooks.rotate_secret(visit.call, system_id, webhook_id, body)
            return visit.show("secret.html", system=system, new=new, warnings=[])
    else:
        form = Form({"overlapSeconds": str(Rotation().overlap_seconds)})
    both = PROFILES[webhook.profile].standard
    return visit.show("confirm/rotate.html", system=system, webhook=webhook, both=both, form=form)


@page(f"GET POST {_ONE}/remove")
async def remove(visit: Visit, system_id: str, webhook_id: str) -> web.Response:
    system = await managed(visit, system_id, MANAGE_SCOPED)
    if visit.posted:
        await webhooks.remove_webhook(visit.call, system_id, webhook_id)
        return visit.done(f"/systems/{system_id}", "The webhook was removed.")
    webhook = await webhooks.get_webhook(visit.call, system_id, webhook_id)
    return visit.show("confirm/remove.html", system=system, webhook=webhook)


@page("GET POST /systems/{system_id}/test")
async def send_test(visit: Visit, system_id: str) -> web.Response:
    system, form, results = await managed(visit, system_id), visit.form, {}
    if visit.posted:
        with form.trying():
            only = form.optional("webhookId")
            ids = [only] if only else [webhook.id for webhook in system.webhooks]
            stream, _, type = form["type"].partition("/")
            sample = convert({"stream": stream or None, "type": type or None}, Sample)
            tests = (webhooks.test_webhook(visit.call, system_id, id, sample) for id in ids)
            results = dict(zip(ids, await asyncio.gather(*tests), strict=True))
    types = (await reads.receivable_types(visit.call, system_id)).data
    examples = [f"{each.stream}/{each.type}" for each in types if pretty(each.example) != "null"]
    # A link from the catalogue may name a type beyond the first page.
    examples = list(dict.fromkeys(filter(None, [*examples, form["type"]])))
    return visit.show("test.html", system=system, results=results, examples=examples)


@page("POST /systems/{system_id}/topic-preview")
async def preview(visit: Visit, system_id: str) -> web.Response:
    """A part of the editor, fetched as the topic is typed."""
    call, topic = visit.call, visit.form["topic"]
    suggestions = await reads.completions(call, system_id, topic)
    # A comma at the end means that the next part is on its way.
    topic, check, warnings, matched = topic.rstrip(", "), Form(visit.form.values), [], None
    if topic:
        with check.trying("topic"):
            match = check.match("match")
            warnings = await reads.topic_warnings(call, system_id, topic)
            if visit.can(READ_OWN):
                matched = await reads.recent_matches(call, system_id, topic, match)
    return visit.show(
        "topic_preview.html",
        suggestions=suggestions,
        warnings=warnings,
        matched=matched,
        check=check,
    )

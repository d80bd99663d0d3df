"""One attempt with its request, which is rebuilt from the log because it is not stored."""

import shlex
from typing import Annotated

from msgspec import Meta, Raw, convert
from msgspec.structs import asdict

from base.decoding import Output
from base.postgres.database import Row
from streams.events import Event
from streams.lanes import lane_of
from streams.reading.scanner import ExtraQuery, Scanner
from streams.topics import EVERYTHING, Selector, TopicFilter, accepted
from systems.model.attempts import Attempt, AttemptExtras, WebhookFacts, attempt_from, find_attempt
from systems.model.context import Context
from systems.model.scope import within
from systems.model.stored import StoredSystem, load_system
from systems.outbound.profiles import request_body
from systems.outbound.target import order_headers, shown_headers

_NO_EXTRA = ExtraQuery("SELECT length($8::text)", "")
_MOST_PAGES = 500
_SKIPPED = """
SELECT (detail->>'position')::bigint FROM inorder.history
WHERE tenant = $1 AND system_id = $2 AND action = 'skipped' AND at < $3
"""


class ShownRequest(Output, kw_only=True):
    """A request as it was sent. Signatures, credentials and custom values read `[hidden]`."""

    headers: dict[str, str]
    body: str


class AttemptDetail(Attempt, kw_only=True):
    """An attempt with its request."""

    request: Annotated[
        ShownRequest | None, Meta(description="Null if its events are erased or no longer kept.")
    ]
    response_headers: Annotated[dict[str, str] | None, Meta(description="Of a failure only.")]
    curl: Annotated[str | None, Meta(description="A command that sends the request again.")]


async def get_attempt(
    context: Context, system_id: str, id: str, *, by_owner: bool, with_request: bool
) -> AttemptDetail:
    system = await load_system(context.db, context.tenant, system_id)
    row = await find_attempt(context.db, system, id, by_owner=by_owner)
    attempt, extras = attempt_from(row), convert(row["detail"] or {}, AttemptExtras)
    request = await _request(context, system, row, attempt, extras) if with_request else None
    return AttemptDetail(
        **asdict(attempt),
        request=request,
        response_headers=extras.response_headers,
        curl=curl_command(attempt.url, request) if request and attempt.url else None,
    )


def curl_command(url: str, request: ShownRequest) -> str:
    """For a POSIX shell. The body is piped, because one argument can hold only 128 KiB."""
    lines = [f"printf %s {shlex.quote(request.body)} | curl --globoff --url {shlex.quote(url)}"]
    lines += [f"-H {shlex.quote(f'{name}: {value}')}" for name, value in request.headers.items()]
    return " \\\n  ".join([*lines, "--data-binary @-"])


async def _request(
    context: Context, system: StoredSystem, row: Row, attempt: Attempt, extras: AttemptExtras
) -> ShownRequest | None:
    facts = convert(row["facts"], WebhookFacts)
    if facts.profile is None:
        return None
    if attempt.kind == "test":
        events, body = [_test_event(system, attempt)], extras.body
    else:
        events = await _events(context, system, attempt, facts)
        body = request_body(facts.profile, events, batch=facts.batched).decode() if events else None
    if body is None:
        return None
    headers = shown_headers(
        facts.profile,
        events,
        batch=facts.batched,
        at=attempt.at,
        topic=facts.topic,
        header_names=facts.header_names,
        authorization=facts.authorization,
    )
    headers |= order_headers(
        attempt.kind, attempt.attempt, attempt.last_position, attempt.lane, row["previous_position"]
    )
    return ShownRequest(headers=headers, body=body)


def _test_event(system: StoredSystem, attempt: Attempt) -> Event:
    """Enough of it for the headers."""
    return Event(
        id=attempt.event_id,
        type=attempt.event_type or "",
        timestamp=attempt.at,
        tenant=system.tenant,
        stream="",
        sequence=0,
        position=0,
        data=Raw(),
    )


async def _events(
    context: Context, system: StoredSystem, attempt: Attempt, facts: WebhookFacts
) -> list[Event]:
    """The events of the request, or none unless all of them can still be shown."""
    selectors = [within(system.scope, Selector((EVERYTHING,)))]
    for webhook in system.webhooks:
        if webhook.id == attempt.webhook_id:
            selectors = webhook.selectors()
    scanner = Scanner(context.db, system.tenant, TopicFilter.of(selectors), _NO_EXTRA)
    after, last, events = attempt.position - 1, attempt.last_position, []
    for _ in range(_MOST_PAGES):
        page = await scanner.read(after, min(last - after, 1000), 2 << 20)
        for event in page.events:
            in_lane = lane_of(event, facts.lanes, facts.lane_by) == (attempt.lane or 0)
            if event.position <= last and in_lane and accepted(selectors, event):
                event.lane = attempt.lane
                events.append(event)
        after = page.through
        if after >= min(last, page.head) or len(events) > 2 * attempt.events + 1000:
            break
    if len(events) > attempt.events:
        rows = await context.db.all(_SKIPPED, system.tenant, system.id, attempt.at)
        skipped = {row[0] for row in rows}
        events = [event for event in events if event.position not in skipped]
    whole = len(events) == attempt.events and not any(event.erased for event in events)
    return events if whole else []

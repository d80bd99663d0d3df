"""Sends a webhook a signed sample, outside the log."""

from datetime import UTC, datetime
from typing import Annotated, Literal

from msgspec import Meta, Raw

from base.decoding import Input, Output
from base.errors import Invalid, NotFound, shown
from base.ids import new_id
from streams.catalogue import find_event_type
from streams.events import Event
from systems.delivery.progress import record_attempt
from systems.model.context import Context
from systems.model.stored import StoredSystem, load_system
from systems.outbound.faults import ProxyFault
from systems.outbound.sender import Sender
from systems.outbound.target import Request, Target


class Sample(Input, kw_only=True):
    """The event type whose example to send. Without one, a plain test event is sent."""

    stream: Annotated[str, Meta(max_length=128)] | None = None
    type: Annotated[str, Meta(max_length=255)] | None = None


class SampleResult(Output, kw_only=True):
    """How the receiver responded to a sample."""

    outcome: Literal["accepted", "failed"]
    status: int | None
    duration_ms: float
    error: str | None
    response: Annotated[str | None, Meta(description="The start of the receiver's response.")]


async def send_sample(
    context: Context, sender: Sender, system_id: str, id: str, wanted: Sample, *, by_owner: bool
) -> SampleResult:
    system = await load_system(context.db, context.tenant, system_id)
    target = Target(system, system.webhook(id), context.vault)
    stream, type, data = "inorder", "inorder.test", b'{"message":"This is a test from Inorder."}'
    if wanted != Sample():
        stream, type, data = await _example(context, system, wanted, by_owner)
    sample = Event(
        id=new_id("test"),
        type=type,
        timestamp=datetime.now(UTC),
        tenant=context.tenant,
        stream=stream,
        sequence=0,
        position=0,
        data=Raw(data),
    )
    try:
        sent = await target.send(sender, Request([sample], target.body([sample]), "test"))
    except ProxyFault as fault:  # No request left, so there is no attempt to record.
        error = fault.detail
        return SampleResult(
            outcome="failed", status=None, duration_ms=0, error=error, response=None
        )
    await record_attempt(context.db, sent)
    response = sent.response
    return SampleResult(
        outcome="accepted" if response.accepted else "failed",
        status=response.status,
        duration_ms=sent.duration_ms,
        error=response.error,
        response=response.excerpt,
    )


async def _example(
    context: Context, system: StoredSystem, wanted: Sample, by_owner: bool
) -> tuple[str, str, bytes]:
    if wanted.stream is None or wanted.type is None:
        field = "stream" if wanted.stream is None else "type"
        detail = f"`{field}` is required. Give both `stream` and `type`, or neither."
        raise Invalid(detail, code="missing_field", field=field)
    name = shown(f"{wanted.stream}/{wanted.type}", 400)
    entry = await find_event_type(context.db, context.tenant, wanted.stream, wanted.type)
    # A type that is out of reach gets the same response as one that does not exist.
    if entry is None or not _reaches(system, entry["stream"], entry["type"], by_owner):
        raise NotFound(f"The catalogue has no event type {name} that this system can receive.")
    if entry["example"] is None:
        raise Invalid(
            f"The catalogue has no example of {name}. Add one there, or leave out `stream` and "
            "`type` to send a plain test.",
            code="no_example",
            field="type",
        )
    return entry["stream"], entry["type"], entry["example"]


def _reaches(system: StoredSystem, stream: str, type: str, by_owner: bool) -> bool:
    if system.scope:
        selectors = [system.scope.selector]
    elif by_owner:
        selectors = [each for webhook in system.webhooks for each in webhook.selectors()]
    else:
        return True
    return any(part.matches(stream, type) for each in selectors for part in each.parts)

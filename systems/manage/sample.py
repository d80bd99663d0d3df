"""Sends a webhook a signed sample, outside the log."""

from datetime import UTC, datetime
from typing import Annotated, Literal

from msgspec import Meta, Raw

from base.decoding import Output
from base.ids import new_id
from streams.events import Event
from systems.delivery.progress import record_attempt
from systems.model.context import Context
from systems.model.stored import load_system
from systems.outbound.sender import Sender
from systems.outbound.target import Request, Target


class SampleResult(Output, kw_only=True):
    """What the receiver said to a sample."""

    outcome: Literal["accepted", "failed"]
    status: int | None
    duration_ms: float
    error: str | None
    response: Annotated[str | None, Meta(description="The start of the receiver's answer.")]


async def send_sample(context: Context, sender: Sender, system_id: str, id: str) -> SampleResult:
    system = await load_system(context.db, context.tenant, system_id)
    sample = Event(
        id=new_id("test"),
        type="inorder.test",
        timestamp=datetime.now(UTC),
        tenant=context.tenant,
        stream="inorder",
        sequence=0,
        position=0,
        data=Raw(b'{"message":"This is a test from Inorder."}'),
    )
    target = Target(system, system.webhook(id), context.vault)
    sent = await target.send(sender, Request([sample], target.body([sample]), "test"))
    await record_attempt(context.db, sent)
    answer = sent.response
    return SampleResult(
        outcome="accepted" if answer.accepted else "failed",
        status=answer.status,
        duration_ms=sent.duration_ms,
        error=answer.error,
        response=answer.excerpt,
    )

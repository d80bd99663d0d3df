"""Sends a webhook a signed sample, outside the log."""

from datetime import UTC, datetime
from typing import Annotated, Literal

from msgspec import Meta, Raw

from streams.decoding import Output
from streams.events import Event
from streams.ids import new_id
from systems.context import Context
from systems.delivery.ledger import record_attempt
from systems.delivery.sender import Sender
from systems.delivery.target import Target
from systems.stored import load_system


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
    sent = await target.send(sender, [sample], "test")
    await record_attempt(context.db, sent)
    answer = sent.answer
    return SampleResult(
        outcome="accepted" if answer.accepted else "failed",
        status=answer.status,
        duration_ms=sent.duration_ms,
        error=answer.error,
        response=answer.excerpt,
    )

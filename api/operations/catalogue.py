"""The catalogue of event types."""

from typing import Annotated

from msgspec import Meta

from api.calls import INSPECT_OWN, INSPECT_SCOPED, MANAGE, Call, operation
from base.decoding import Input, Output
from base.paging import Page, Paging
from streams import catalogue
from streams.catalogue import EventType, EventTypeDetails
from streams.catalogue.suggestions import topic_warnings
from streams.topics import Selector


class TopicQuery(Input, kw_only=True):
    topic: Annotated[str, Meta(description="The topic to check.")] = "*"


class TopicWarnings(Output, kw_only=True):
    """One for each part of the topic that matches nothing so far."""

    warnings: list[str]


@operation("GET /api/event-types", INSPECT_SCOPED)
async def list_event_types(call: Call, query: Paging) -> Page[EventType]:
    """List the catalogue: every stream and type seen or described.

    An owner gets the entries that the topic of its system's `scope` matches.
    """
    return await catalogue.list_event_types(call.db, call.tenant, query, await call.scope())


@operation("PUT /api/event-types/{stream}/{type:.+}", MANAGE)
async def describe_event_type(
    call: Call, stream: str, type: str, body: EventTypeDetails
) -> EventType:
    """Describe an event type.

    Publishing enforces its `schema` from then on. A remote `$ref` is never fetched.
    """
    return await catalogue.describe_event_type(
        call.db, call.services.publisher.checker, call.tenant, stream, type, body
    )


@operation("GET /api/topic-warnings", INSPECT_OWN)
async def check_topic(call: Call, query: TopicQuery) -> TopicWarnings:
    """Check a topic against the catalogue.

    Each warning names a part that matches nothing seen so far, and its likely meaning.
    """
    visible = await call.scope()
    if visible is None and (own := await call.selectors()) is not None:
        visible = Selector(tuple(part for selector in own for part in selector.parts))
    return TopicWarnings(warnings=await topic_warnings(call.db, call.tenant, query.topic, visible))

"""Gets one of a lane's requests on its way: memory for its body, the last checks, and the POST."""

import asyncio
from contextlib import nullcontext

from streams.events import Event
from streams.reading.scanner import Outline, with_data
from systems.delivery.loaded import LoadedSystem
from systems.delivery.memory import Body
from systems.delivery.queue import data_bytes
from systems.model.attempts import Kind
from systems.model.stored import Cursor
from systems.outbound.target import Request, Sent, Target

_ENVELOPE_BYTES = 256
_LARGE_BYTES = 2 << 20


class Requests:
    def __init__(self, loaded: LoadedSystem, lane: int) -> None:
        self._loaded = loaded
        self._lane = loaded.system.shown_lane(lane)
        self.under_way = 0

    async def send(
        self, target: Target, events: list[Event], kind: Kind, cursor: Cursor | None = None
    ) -> Sent | None:
        """None if the system changed before the request could leave."""
        loaded, bodies = self._loaded, self._loaded.services.bodies
        wanted = self._body(target, events)
        attempt = 1
        if cursor and cursor.failure and cursor.failure.position >= events[0].position:
            attempt += cursor.failure.attempts
            if not await bodies.pace_retry(wanted, loaded.outdated):
                return None
        body = bodies.try_hold(wanted, loaded.responsive) or await bodies.wait_for(
            wanted, loaded.responsive, loaded.outdated
        )
        if body is None:
            return None
        try:
            data = body.data or await self._fill(body, target, events)
            # A replay does not count towards how far the lanes have sent.
            if not data or not await loaded.may_send(events[-1].position if cursor else 0):
                return None
            request = Request(
                events, data, kind, attempt, self._lane, cursor.accepted if cursor else 0
            )
            return await self._post(target, request)
        finally:
            bodies.release(body)

    async def _post(self, target: Target, request: Request) -> Sent:
        loaded = self._loaded
        loaded.timing.sending()
        self.under_way += 1
        try:
            sent = await target.send(loaded.services.sender, request)
        finally:
            self.under_way -= 1
        request.body = b""  # Its memory is released before the progress is written.
        loaded.responsive = sent.response.accepted
        return sent

    def _body(self, target: Target, events: list[Event]) -> Body:
        system = self._loaded.system
        positions = tuple([event.position for event in events])
        key = (system.tenant, target.body_form, not system.policy.batch, self._lane, positions)
        return Body(system.tenant, key, data_bytes(events) + _ENVELOPE_BYTES * len(events))

    async def _fill(self, body: Body, target: Target, events: list[Event]) -> bytes | None:
        loaded = self._loaded
        if Outline not in map(type, events):
            body.data = target.body(events)
            return body.data
        body.filling = body.filling or asyncio.Lock()
        large = loaded.services.bodies.filling_large if body.size > _LARGE_BYTES else nullcontext()
        async with body.filling:
            if body.data is None:
                async with large:
                    if whole := await with_data(loaded.context.db, body.tenant, events):
                        body.data = target.body(whole)
        if body.data is None:  # An event has been erased since it was queued.
            loaded.outdate()
        return body.data

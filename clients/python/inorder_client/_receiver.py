"""Receives a webhook's requests, so that each event is handled once and in order."""

import inspect
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ._delivery import Rejection, read_delivery
from ._models import Event
from ._signatures import Verifier
from ._stores import AsyncStore, Progress, Store

log = logging.getLogger("inorder_client")


class Reply(NamedTuple):
    """The response to send. Inorder shows `text` to the system's owner."""

    status: int
    text: str


_HANDLED = Reply(200, "OK")
_DUPLICATE = Reply(200, "Already handled.")
_TEST = Reply(200, "The test was received.")


class Receiver:
    """Calls `handler(event, db)` for each new event, in the transaction that stores its position.

    `name` identifies the stored positions, so each webhook needs its own, which never changes.
    `secret` is a `whsec_` secret or a `whpk_` public key, or several. With `follow_seeks=False`,
    a seek backwards does not run the handler again for events that it has handled.
    """

    def __init__(
        self,
        name: str,
        secret: str | Sequence[str],
        store: Store,
        handler: Callable[[Event, Any], object],
        *,
        follow_seeks: bool = True,
    ) -> None:
        if any(map(inspect.iscoroutinefunction, (handler, store.update))):
            raise TypeError("An async handler or store needs AsyncReceiver.")
        self._name, self._store, self._handler = name, store, handler
        self._verifier = Verifier(secret)
        self._follow_seeks = follow_seeks

    def receive(self, body: bytes, headers: Mapping[str, str]) -> Reply:
        """Takes a request's raw body and its headers. An error is logged and becomes a 500."""
        events: list[Event] = []

        def work(stored: Progress, db: Any) -> Progress:
            nonlocal events
            events, progress = delivery.plan(stored, self._follow_seeks)
            for event in events:
                # Its work would never run, and the event would be acknowledged.
                if inspect.iscoroutine(result := self._handler(event, db)):
                    result.close()
                    raise TypeError("An async handler needs AsyncReceiver.")
            return progress

        try:
            delivery = read_delivery(self._verifier, body, headers)
            if delivery.is_test:
                return _TEST
            self._store.update(self._name, delivery.lane, work)
        except Exception as error:
            return _failure(self._name, error)
        return _HANDLED if events else _DUPLICATE


class AsyncReceiver:
    """A `Receiver` whose handler and store are asynchronous."""

    def __init__(
        self,
        name: str,
        secret: str | Sequence[str],
        store: AsyncStore,
        handler: Callable[[Event, Any], Awaitable[object]],
        *,
        follow_seeks: bool = True,
    ) -> None:
        if not inspect.iscoroutinefunction(store.update):
            raise TypeError("AsyncReceiver needs an async store, such as AsyncPostgresStore.")
        self._name, self._store, self._handler = name, store, handler
        self._verifier = Verifier(secret)
        self._follow_seeks = follow_seeks

    async def receive(self, body: bytes, headers: Mapping[str, str]) -> Reply:
        """Takes a request's raw body and its headers. An error is logged and becomes a 500."""
        events: list[Event] = []

        async def work(stored: Progress, db: Any) -> Progress:
            nonlocal events
            events, progress = delivery.plan(stored, self._follow_seeks)
            for event in events:
                await self._handler(event, db)
            return progress

        try:
            delivery = read_delivery(self._verifier, body, headers)
            if delivery.is_test:
                return _TEST
            await self._store.update(self._name, delivery.lane, work)
        except Exception as error:
            return _failure(self._name, error)
        return _HANDLED if events else _DUPLICATE


def _failure(name: str, error: Exception) -> Reply:
    if isinstance(error, Rejection):
        log.warning("Receiver %s returned %d: %s", name, error.status, error.text)
        return Reply(error.status, error.text)
    log.error("Receiver %s failed, and Inorder will try again.", name, exc_info=error)
    return Reply(500, "The receiver failed. Its log has the cause.")

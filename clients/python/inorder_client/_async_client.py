"""The client for asyncio. It mirrors `_client.py`, method for method."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any, Self, TypeVar, Unpack

import httpx

from . import _calls as calls
from . import _models as models
from ._attempts import Attempts, Retry
from ._calls import Call, system_path
from ._models import Event, NewEvent, OwnerLink, Receipt, RotatedSecret, System, Webhook

T = TypeVar("T")


class AsyncClient:
    """Calls Inorder's API. Tasks can share one client.

    A call retries for up to `retry_seconds`, and each attempt waits up to `timeout_seconds`.
    `tenant` is for the operator key. `tls` is for a private certificate authority.
    """

    def __init__(
        self,
        url: str,
        key: str,
        *,
        tenant: str | None = None,
        retry_seconds: float = 60,
        timeout_seconds: float = 15,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self._http = httpx.AsyncClient(**calls.http_options(url, key, tenant), verify=tls or True)
        self._retry_seconds = retry_seconds
        self._timeout_seconds = timeout_seconds

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._http.aclose()

    async def publish(
        self, stream: str, type: str, data: Any, **options: Unpack[models.EventOptions]
    ) -> Receipt:
        """Publishes one event. When this returns, the event is in the log exactly once."""
        event: NewEvent = {"stream": stream, "type": type, "data": data, **options}
        [receipt] = await self.publish_many([event])
        return receipt

    async def publish_many(self, events: Iterable[NewEvent]) -> list[Receipt]:
        """Publishes the events in one request: all of them in order, or none."""
        call = calls.publish(events)
        return await self._send(call) if call.event_ids else []

    async def follow(self, *, after: int | None = None, topic: str = "*") -> AsyncIterator[Event]:
        """Yields the events after a position, or from the oldest, and then waits for new ones."""
        while True:
            page = await self._send(calls.poll(after, topic))
            for item in page.items:
                yield item
            after = page.next

    async def create_system(
        self, name: str, owner_email: str, **options: Unpack[models.SystemOptions]
    ) -> System:
        """Creates a system. It sends nothing until it is started."""
        body = {"name": name, "owner_email": owner_email, **options}
        return await self._send(calls.typed(System, "POST", "/api/systems", body))

    def list_systems(self, **filters: Unpack[models.SystemFilter]) -> AsyncIterator[System]:
        return self._list(System, "/api/systems", filters)

    async def get_system(self, system_id: str) -> System:
        """Returns the system's settings and its current status."""
        return await self._send(calls.typed(System, "GET", system_path(system_id)))

    async def update_system(
        self, system_id: str, **changes: Unpack[models.SystemChanges]
    ) -> System:
        return await self._send(calls.typed(System, "PATCH", system_path(system_id), changes))

    async def delete_system(self, system_id: str) -> None:
        await self._send(calls.plain("DELETE", system_path(system_id)))

    async def start_system(self, system_id: str) -> System:
        return await self._send(calls.typed(System, "POST", system_path(system_id, "start")))

    async def stop_system(self, system_id: str) -> System:
        return await self._send(calls.typed(System, "POST", system_path(system_id, "stop")))

    async def create_owner_link(
        self, system_id: str, **options: Unpack[models.LinkOptions]
    ) -> OwnerLink:
        return await self._send(
            calls.typed(OwnerLink, "POST", system_path(system_id, "links"), options)
        )

    async def create_webhook(
        self, system_id: str, url: str, **options: Unpack[models.NewWebhookOptions]
    ) -> Webhook:
        """Needs `topic` or `events`. The result holds the secret, which is never shown again."""
        path = system_path(system_id, "webhooks")
        return await self._send(calls.typed(Webhook, "POST", path, {"url": url, **options}))

    def list_webhooks(self, system_id: str) -> AsyncIterator[Webhook]:
        return self._list(Webhook, system_path(system_id, "webhooks"), {})

    async def get_webhook(self, system_id: str, webhook_id: str) -> Webhook:
        path = system_path(system_id, "webhooks", webhook_id)
        return await self._send(calls.typed(Webhook, "GET", path))

    async def update_webhook(
        self, system_id: str, webhook_id: str, **changes: Unpack[models.WebhookChanges]
    ) -> Webhook:
        path = system_path(system_id, "webhooks", webhook_id)
        return await self._send(calls.typed(Webhook, "PATCH", path, changes))

    async def delete_webhook(self, system_id: str, webhook_id: str) -> None:
        await self._send(calls.plain("DELETE", system_path(system_id, "webhooks", webhook_id)))

    async def rotate_secret(
        self, system_id: str, webhook_id: str, **options: Unpack[models.Rotation]
    ) -> RotatedSecret:
        path = system_path(system_id, "webhooks", webhook_id, "rotate-secret")
        return await self._send(calls.typed(RotatedSecret, "POST", path, options))

    async def request(self, method: str, path: str, body: Any = None) -> Any:
        """Calls any other route with the same retries and errors. The JSON is not converted."""
        return await self._send(calls.plain(method, path, body))

    async def _list(self, kind: type[T], path: str, query: Mapping[str, Any]) -> AsyncIterator[T]:
        after = None
        while True:
            page = await self._send(calls.page(kind, path, query, after))
            for item in page.items:
                yield item
            if (after := page.next) is None:
                return

    async def _send(self, call: Call[T]) -> T:
        attempts = Attempts(call, self._retry_seconds, self._timeout_seconds)
        while True:
            outcome: httpx.Response | httpx.RequestError
            try:
                outcome = await self._http.request(**attempts.request)
            except httpx.RequestError as error:
                outcome = error
            try:
                return attempts.result(outcome)
            except Retry as retry:
                await asyncio.sleep(retry.seconds)

"""The blocking client. `_async_client.py` mirrors it, method for method."""

import ssl
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self, TypeVar, Unpack

import httpx

from . import _calls as calls
from . import _models as models
from ._attempts import Attempts, Retry
from ._calls import Call, system_path
from ._models import Event, NewEvent, OwnerLink, Receipt, RotatedSecret, System, Webhook

T = TypeVar("T")


class Client:
    """Calls Inorder's API. Threads can share one client.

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
        self._http = httpx.Client(**calls.http_options(url, key, tenant), verify=tls or True)
        self._retry_seconds = retry_seconds
        self._timeout_seconds = timeout_seconds

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def publish(
        self, stream: str, type: str, data: Any, **options: Unpack[models.EventOptions]
    ) -> Receipt:
        """Publishes one event. When this returns, the event is in the log exactly once."""
        event: NewEvent = {"stream": stream, "type": type, "data": data, **options}
        [receipt] = self.publish_many([event])
        return receipt

    def publish_many(self, events: Iterable[NewEvent]) -> list[Receipt]:
        """Publishes the events in one request: all of them in order, or none."""
        call = calls.publish(events)
        return self._send(call) if call.event_ids else []

    def follow(self, *, after: int | None = None, topic: str = "*") -> Iterator[Event]:
        """Yields the events after a position, or from the oldest, and then waits for new ones."""
        while True:
            page = self._send(calls.poll(after, topic))
            yield from page.items
            after = page.next

    def create_system(
        self, name: str, owner_email: str, **options: Unpack[models.SystemOptions]
    ) -> System:
        """Creates a system. It sends nothing until it is started."""
        body = {"name": name, "owner_email": owner_email, **options}
        return self._send(calls.typed(System, "POST", "/api/systems", body))

    def list_systems(self, **filters: Unpack[models.SystemFilter]) -> Iterator[System]:
        return self._list(System, "/api/systems", filters)

    def get_system(self, system_id: str) -> System:
        """Returns the system's settings and its current status."""
        return self._send(calls.typed(System, "GET", system_path(system_id)))

    def update_system(self, system_id: str, **changes: Unpack[models.SystemChanges]) -> System:
        return self._send(calls.typed(System, "PATCH", system_path(system_id), changes))

    def delete_system(self, system_id: str) -> None:
        self._send(calls.plain("DELETE", system_path(system_id)))

    def start_system(self, system_id: str) -> System:
        return self._send(calls.typed(System, "POST", system_path(system_id, "start")))

    def stop_system(self, system_id: str) -> System:
        return self._send(calls.typed(System, "POST", system_path(system_id, "stop")))

    def create_owner_link(self, system_id: str, **options: Unpack[models.LinkOptions]) -> OwnerLink:
        return self._send(calls.typed(OwnerLink, "POST", system_path(system_id, "links"), options))

    def create_webhook(
        self, system_id: str, url: str, **options: Unpack[models.NewWebhookOptions]
    ) -> Webhook:
        """Needs `topic` or `events`. The result holds the secret, which is never shown again."""
        path = system_path(system_id, "webhooks")
        return self._send(calls.typed(Webhook, "POST", path, {"url": url, **options}))

    def list_webhooks(self, system_id: str) -> Iterator[Webhook]:
        return self._list(Webhook, system_path(system_id, "webhooks"), {})

    def get_webhook(self, system_id: str, webhook_id: str) -> Webhook:
        path = system_path(system_id, "webhooks", webhook_id)
        return self._send(calls.typed(Webhook, "GET", path))

    def update_webhook(
        self, system_id: str, webhook_id: str, **changes: Unpack[models.WebhookChanges]
    ) -> Webhook:
        path = system_path(system_id, "webhooks", webhook_id)
        return self._send(calls.typed(Webhook, "PATCH", path, changes))

    def delete_webhook(self, system_id: str, webhook_id: str) -> None:
        self._send(calls.plain("DELETE", system_path(system_id, "webhooks", webhook_id)))

    def rotate_secret(
        self, system_id: str, webhook_id: str, **options: Unpack[models.Rotation]
    ) -> RotatedSecret:
        path = system_path(system_id, "webhooks", webhook_id, "rotate-secret")
        return self._send(calls.typed(RotatedSecret, "POST", path, options))

    def request(self, method: str, path: str, body: Any = None) -> Any:
        """Calls any other route with the same retries and errors. The JSON is not converted."""
        return self._send(calls.plain(method, path, body))

    def _list(self, kind: type[T], path: str, query: Mapping[str, Any]) -> Iterator[T]:
        after = None
        while True:
            page = self._send(calls.page(kind, path, query, after))
            yield from page.items
            if (after := page.next) is None:
                return

    def _send(self, call: Call[T]) -> T:
        attempts = Attempts(call, self._retry_seconds, self._timeout_seconds)
        while True:
            outcome: httpx.Response | httpx.RequestError
            try:
                outcome = self._http.request(**attempts.request)
            except httpx.RequestError as error:
                outcome = error
            try:
                return attempts.result(outcome)
            except Retry as retry:
                time.sleep(retry.seconds)

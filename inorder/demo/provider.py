"""Acts as an identity provider, through the public API alone."""

from collections.abc import Iterator
from itertools import count, islice
from typing import Any

import aiohttp
import msgspec

from base.errors import InorderError
from inorder.demo.checker import Record

_EVENTS_OF_A_USER = (
    ("organisation", "organisation.created"),
    ("person", "person.created"),
    ("user", "user.created"),
    ("user", "user.signed_in"),
    ("organisation", "member.added"),
    ("user", "mfa.enabled"),
    ("person", "person.updated"),
)


class DemoFailed(InorderError):
    code = "demo_failed"


class Provider:
    def __init__(self, session: aiohttp.ClientSession, url: str, key: str) -> None:
        self.url = url
        self.key = key
        self._session = session
        self._events = _events()

    async def call(self, method: str, path: str, body: object = None) -> Any:
        async with self._session.request(
            method,
            self.url + path,
            data=None if body is None else msgspec.json.encode(body),
            headers={"Authorization": f"Bearer {self.key}"},
        ) as response:
            result = await response.json()
        if not response.ok:
            raise DemoFailed(f"{method} {path} returned {response.status}: {result['detail']}")
        return result

    async def publish(self, number: int) -> list[Record]:
        events = list(islice(self._events, number))
        receipts = (await self.call("POST", "/api/events", events))["data"]
        return [
            Record(receipt["position"], receipt["id"], msgspec.json.encode(event["data"]))
            for receipt, event in zip(receipts, events, strict=True)
        ]

    async def add_system(self, name: str, webhook: dict[str, str], **policy: object) -> Any:
        """Returns the new system, with its webhook as it was created."""
        new = {"name": name, "ownerEmail": f"{name}-team@example.com", **policy}
        system = await self.call("POST", "/api/systems", new)
        path = f"/api/systems/{system['id']}/webhooks"
        return system | {"webhooks": [await self.call("POST", path, webhook)]}

    async def start(self, system_id: str) -> None:
        await self.call("POST", f"/api/systems/{system_id}/start")


def _events() -> Iterator[dict[str, object]]:
    for number in count(1):
        user = f"user-{number}"
        data = {"userId": user, "email": f"{user}@example.com", "organisationId": f"org-{number}"}
        for stream, type in _EVENTS_OF_A_USER:
            yield {"stream": stream, "type": type, "key": user, "data": data}

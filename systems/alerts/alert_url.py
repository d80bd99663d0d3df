"""Posts alerts to the operator's `INORDER_ALERT_URL`."""

import msgspec

from systems.alerts.mailers import NotSent
from systems.outbound.destination import basic_authorization, split_url
from systems.outbound.endpoint import Endpoint
from systems.outbound.faults import OwnFault
from systems.outbound.profiles import USER_AGENT
from systems.outbound.sender import Sender

# Generous, because a post that times out may have arrived, and is then repeated.
_SECONDS = 60


class AlertUrl:
    def __init__(self, url: str, sender: Sender) -> None:
        target, credentials = split_url(url)
        headers = {"User-Agent": USER_AGENT, "Content-Type": "application/json"}
        if credentials:
            headers["Authorization"] = basic_authorization(*credentials)
        self._endpoint = Endpoint(target, headers, trusted=True)
        self._sender = sender

    async def post(self, document: dict[str, object]) -> None:
        body = msgspec.json.encode(document)
        try:
            response = await self._sender.post(self._endpoint, dict, body, _SECONDS)
        except OwnFault as fault:
            raise NotSent(f"INORDER_ALERT_URL: {fault.detail}") from None
        if not response.accepted:
            status = response.status
            lasting = status is not None and status < 500 and status not in (408, 429)
            raise NotSent(f"INORDER_ALERT_URL: {response.error}", lasting=lasting)

"""OAuth 2's client credentials grant: gets access tokens, and keeps them until they run out."""

import asyncio
import re
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import quote_plus, urlencode
from weakref import WeakKeyDictionary

import msgspec

from systems.model.credentials import OAuthClient
from systems.outbound.destination import basic_authorization, wire_url
from systems.outbound.endpoint import Endpoint
from systems.outbound.profiles import USER_AGENT
from systems.outbound.sender import Response, Sender
from systems.outbound.tls import TlsSettings

_DEFAULT_LIFE_SECONDS = 3600
_RENEW_EARLY_SECONDS = 60
_MOST_CACHED = 10_000
_HEADERS = {
    "User-Agent": USER_AGENT,
    "Accept": "application/json",
    "Accept-Encoding": "identity",
    "Content-Type": "application/x-www-form-urlencoded",
}
# Only these are quoted from a refusal. Other text could hold the secret or a token.
_ERROR_CODES = (
    *("invalid_request", "invalid_client", "invalid_grant", "invalid_scope", "access_denied"),
    *("unauthorized_client", "unsupported_grant_type"),
)


class Grant(NamedTuple):
    """Webhooks share a token only if all of this is equal."""

    token_url: str
    client_id: str
    scope: str | None
    client_secret: str
    tls: TlsSettings | None

    @classmethod
    def of(cls, client: OAuthClient, secret: str, tls: TlsSettings | None) -> "Grant":
        # A receiver with a private CA may well use a public identity provider.
        tls = tls and tls._replace(system_roots=True)
        return cls(client.token_url, client.client_id, client.scope, secret, tls)

    def __repr__(self) -> str:
        return "Grant(…)"


@dataclass
class _Cached:
    token: str | None = field(default=None, repr=False)
    renew_at: float = 0
    fetching: "asyncio.Task[str | Response] | None" = None
    # Servers must accept Basic authentication, but some read the credentials only from the form.
    in_form: bool = False


# A node's tokens live as long as its sender, and so outlive the reloads of a system.
_tokens: WeakKeyDictionary[Sender, dict[Grant, _Cached]] = WeakKeyDictionary()


async def access_token(
    sender: Sender, grant: Grant, seconds: float, rejected: str | None = None
) -> str | Response:
    """Returns a token other than `rejected`, or the failure. Callers share one request for it."""
    cache = _tokens.setdefault(sender, {})
    if (cached := cache.get(grant)) is None:
        if len(cache) >= _MOST_CACHED:
            del cache[next(iter(cache))]
        cached = cache[grant] = _Cached()
    if cached.token == rejected:
        cached.token = None
    if cached.token and time.monotonic() < cached.renew_at:
        return cached.token
    if cached.fetching is None or cached.fetching.done():
        cached.fetching = asyncio.create_task(_fetch(sender, grant, cached, seconds))
        # All of its callers may have been cancelled by the time that it fails.
        cached.fetching.add_done_callback(lambda task: task.cancelled() or task.exception())
    return await asyncio.shield(cached.fetching)


async def _fetch(sender: Sender, grant: Grant, cached: _Cached, seconds: float) -> str | Response:
    began = time.monotonic()
    response = await _ask(sender, grant, cached.in_form, seconds)
    if response.status in (400, 401, 403):
        second = await _ask(sender, grant, not cached.in_form, seconds)
        if second.accepted:
            response, cached.in_form = second, not cached.in_form
    fields = _fields(response)
    if not response.accepted:
        code = f" ({fields['error']})" if fields.get("error") in _ERROR_CODES else ""
        return _failure(f"{response.error}{code}", response)
    token = fields.get("access_token")
    if not (isinstance(token, str) and re.fullmatch(r"[!-~]+", token)):
        return _failure("The response is not JSON with a usable `access_token`", response)
    life = _life(fields.get("expires_in"))
    cached.token, cached.renew_at = token, began + life - min(_RENEW_EARLY_SECONDS, life / 4)
    return token


async def _ask(sender: Sender, grant: Grant, in_form: bool, seconds: float) -> Response:
    form, headers = {"grant_type": "client_credentials"}, dict(_HEADERS)
    if grant.scope:
        form["scope"] = grant.scope
    if in_form:
        form |= {"client_id": grant.client_id, "client_secret": grant.client_secret}
    else:
        credentials = quote_plus(grant.client_id), quote_plus(grant.client_secret)
        headers["Authorization"] = basic_authorization(*credentials)
    endpoint = Endpoint(wire_url(grant.token_url), headers, grant.tls)
    return await sender.post(endpoint, dict, urlencode(form).encode(), seconds, True)


def _fields(response: Response) -> dict[str, Any]:
    try:
        text = (response.excerpt or "").removeprefix("\ufeff")
        return msgspec.json.decode(text, type=dict[str, Any])
    except (msgspec.DecodeError, RecursionError):
        return {}


def _life(expires_in: Any) -> float:
    """Some servers send the number as text, and some send none."""
    try:
        seconds = float(expires_in)
    except (TypeError, ValueError, OverflowError):
        return _DEFAULT_LIFE_SECONDS
    return seconds if seconds >= 0 else _DEFAULT_LIFE_SECONDS


def _failure(cause: str, response: Response) -> Response:
    """It has no status, because the receiver was not asked. So it is retried."""
    return Response(
        error=f"The OAuth token endpoint gave no token: {cause}",
        retry_after=response.retry_after,
        refused=response.refused,
    )

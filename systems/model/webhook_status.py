"""A webhook as its owner sees it. Nothing here holds a secret."""

from datetime import datetime
from typing import Annotated

from msgspec import Meta

from base.decoding import Output
from systems.model.credentials import Certificates, OAuthClient, Signing
from systems.model.stored import StoredWebhook


class Username(Output, kw_only=True):
    """Basic authentication, without its password."""

    username: str


class Webhook(Output, kw_only=True):
    """A URL and the topic that picks its events."""

    id: str
    url: str
    topic: str
    match: dict[str, list[str]] | None
    description: str | None
    profile: str
    basic_auth: Username | None
    header_names: Annotated[list[str], Meta(description="The custom headers, without values.")]
    tls: Certificates | None
    oauth: OAuthClient | None
    signing: Signing
    public_key: Annotated[str | None, Meta(description="Verifies `ed25519` signatures.")]
    accepted_position: Annotated[int, Meta(description="The last position accepted, or 0.")]
    created_at: datetime


def webhook_status(webhook: StoredWebhook) -> Webhook:
    return Webhook(
        id=webhook.id,
        url=webhook.url,
        topic=webhook.topics[-1].topic,
        match=webhook.topics[-1].match,
        description=webhook.description,
        profile=webhook.profile,
        basic_auth=None if webhook.username is None else Username(username=webhook.username),
        header_names=webhook.header_names,
        tls=webhook.security.tls,
        oauth=webhook.security.oauth,
        signing=webhook.security.signing,
        public_key=webhook.security.public_key,
        accepted_position=webhook.accepted,
        created_at=webhook.created_at,
    )

"""The fields with which a webhook is added or changed."""

from typing import Annotated

from msgspec import UNSET, Meta, UnsetType

from base.decoding import Input
from base.paging import Position
from streams.topics import MAX_TOPIC_LENGTH
from systems.model.credentials import Signing
from systems.model.scope import MatchField
from systems.outbound.profiles import ProfileName

Url = Annotated[str, Meta(max_length=4096, description="http or https.")]
TopicText = Annotated[str, Meta(max_length=MAX_TOPIC_LENGTH, description="Picks the events.")]
Types = Annotated[
    list[str], Meta(min_length=1, max_length=500, description="Types in any stream, for `topic`.")
]
Description = Annotated[str, Meta(max_length=2000)]
Secret = Annotated[str, Meta(max_length=1024, description="Signs requests.")]
_Value = Annotated[str, Meta(max_length=1024)]
_Pem = Annotated[str, Meta(max_length=256 << 10)]


class BasicAuth(Input, kw_only=True):
    """Sent in UTF-8."""

    username: _Value
    password: _Value


class Tls(Input, kw_only=True):
    """Certificates in PEM, for this webhook alone. In a change, `clientKey` may be left out."""

    ca_certificate: _Pem | None = None
    client_certificate: _Pem | None = None
    client_key: _Pem | None = None


class OAuth(Input, kw_only=True):
    """The client credentials grant. In a change, `clientSecret` may be left out."""

    token_url: Url
    client_id: Annotated[str, Meta(min_length=1, max_length=1024)]
    client_secret: Annotated[str, Meta(min_length=1, max_length=4096)] | None = None
    scope: Annotated[str, Meta(max_length=4096)] | None = None


class WebhookChanges(Input, kw_only=True):
    """A field that is left out stays as it is. A new topic applies to later events only."""

    url: Url | UnsetType = UNSET
    topic: TopicText | UnsetType = UNSET
    events: Types | UnsetType = UNSET
    match: MatchField | UnsetType | None = UNSET
    description: Description | UnsetType | None = UNSET
    secret: Secret | UnsetType = UNSET
    profile: ProfileName | UnsetType = UNSET
    basic_auth: BasicAuth | UnsetType | None = UNSET
    headers: dict[str, str] | UnsetType | None = UNSET
    tls: Tls | UnsetType | None = UNSET
    oauth: OAuth | UnsetType | None = UNSET
    signing: Signing | UnsetType = UNSET


class NewWebhook(WebhookChanges, kw_only=True):
    """A webhook to add. It needs `topic` or `events`; a secret is generated unless given."""

    url: Url
    start_from: Annotated[
        Position | str, Meta(description="`now`, `beginning`, a position or a time.")
    ] = "now"

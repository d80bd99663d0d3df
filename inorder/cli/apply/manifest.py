"""The format of the file that `inorder apply` reads, and its checks."""

import os
from collections import Counter
from ipaddress import ip_network
from typing import Annotated

import msgspec
from msgspec import Meta

from base.decoding import Input, convert
from base.errors import InorderError, Invalid, invalid, shown
from base.paging import Position
from inorder.cli.apply.references import References
from inorder.cli.apply.spelling import respell
from inorder.cli.shared.api import Json, given
from inorder.cli.shared.documents import read_document
from inorder.cli.shared.errors import located
from inorder.cli.shared.names import normalised
from inorder.cli.shared.text import Source
from inorder.cli.shared.times import Times
from streams.topics import parse_topic
from systems.alerts.addresses import email_address
from systems.manage.configure import NewSystem
from systems.manage.webhook_fields import (
    BasicAuth,
    Description,
    NewWebhook,
    OAuth,
    Tls,
    TopicText,
    Types,
    Url,
)
from systems.manage.webhook_settings import WebhookSettings
from systems.manage.webhooks import MAX_WEBHOOKS
from systems.model.credentials import Signing
from systems.model.scope import MatchField
from systems.outbound.destination import check_url
from systems.outbound.guard import Guard
from systems.outbound.profiles import ProfileName, check_batching

# Only the server knows which networks it allows.
_ANYWHERE = Guard([ip_network("0.0.0.0/0"), ip_network("::/0")])


class WebhookEntry(Input, kw_only=True):
    url: Url
    topic: TopicText | None = None
    events: Types | None = None
    match: MatchField | None = None
    description: Description | None = None
    profile: ProfileName = "standard"
    signing: Signing = "hmac"
    start_from: Position | str = "now"
    secret: str | None = None
    basic_auth: BasicAuth | None = None
    headers: dict[str, str] | None = None
    tls: Tls | None = None
    oauth: OAuth | None = None


class SystemEntry(NewSystem, kw_only=True):
    start: bool = False
    webhooks: Annotated[list[WebhookEntry], Meta(max_length=MAX_WEBHOOKS)] | None = None


class Manifest(Input, kw_only=True):
    systems: list[SystemEntry]


class WantedWebhook(msgspec.Struct):
    """With the API's names. `fields` is what the API returns, so it can be compared directly."""

    fields: Json
    # The fields that hold a secret, except those whose optional reference has no value.
    secrets: Json
    username: str | None
    header_names: list[str]
    start_from: int | str


class WantedSystem(msgspec.Struct):
    name: str
    fields: Json
    start: bool
    webhooks: list[WantedWebhook]


def read_manifest(source: Source, times: Times) -> list[WantedSystem]:
    """Checks all that can be checked here, so that an error seldom leaves a file half applied."""
    document = read_document(source)
    references = References(os.path.dirname(source.name) or os.curdir)
    try:
        if not isinstance(document, dict):
            raise Invalid("It needs a list named `systems`. `inorder export` shows the format.")
        respell(document)
        entries = convert(document, Manifest).systems
        for name, count in Counter(normalised(entry.name) for entry in entries).items():
            if count > 1:
                raise Invalid(f"{count} systems are named {shown(name)}. Rename all but one.")
        return [_system(entry, times, references) for entry in entries]
    except InorderError as error:
        raise located(error, source.name) from None


def _system(entry: SystemEntry, times: Times, references: References) -> WantedSystem:
    place = f"system {shown(entry.name)}"
    try:
        _normalise(entry)
        webhooks = []
        for number, webhook in enumerate(entry.webhooks or [], 1):
            place = f"system {shown(entry.name)}, webhook {number}"
            check_batching(webhook.profile, entry.batch, "profile")
            webhooks.append(_webhook(webhook, times, references))
    except InorderError as error:
        raise located(error, place) from None
    fields = msgspec.json.decode(msgspec.json.encode(entry))
    del fields["name"], fields["start"], fields["webhooks"]
    return WantedSystem(entry.name, fields, entry.start, webhooks)


def _normalise(entry: SystemEntry) -> None:
    """Gives values the form in which the server stores them, or each run would see a change."""
    if not entry.name.strip():
        raise invalid("name", "is blank. Give the system a name.")
    entry.owner_email = email_address(entry.owner_email)
    addresses = (email_address(each, "alertEmails") for each in entry.alert_emails)
    entry.alert_emails = list(dict.fromkeys(addresses))
    if entry.scope:
        parse_topic(entry.scope.topic, "scope.topic")
        entry.scope.match = entry.scope.match or None


def _webhook(entry: WebhookEntry, times: Times, references: References) -> WantedWebhook:
    url, credentials = check_url(references.required(entry.url, "url"), _ANYWHERE)
    if credentials:
        raise invalid("url", "holds a password. Use `basicAuth`, with the password in a variable.")
    fields: Json = {
        "url": url,
        "topic": _topic(entry),
        "match": entry.match or None,
        "description": entry.description,
        "profile": entry.profile,
        "signing": entry.signing,
        "tls": entry.tls and _certificates(entry.tls, references),
        "oauth": entry.oauth and _oauth_client(entry.oauth, references),
    }
    start = entry.start_from
    wanted = WantedWebhook(
        fields,
        _secrets(entry, fields, references),
        entry.basic_auth.username if entry.basic_auth else None,
        list(entry.headers or {}),
        start if isinstance(start, int) else times.point(start, "startFrom"),
    )
    _check_as_the_server_would(entry, wanted)
    return wanted


def _topic(entry: WebhookEntry) -> str:
    if (entry.topic is None) == (entry.events is None):
        raise Invalid('Give either `topic` or `events`. The topic "*" is every event.')
    if any("," in type for type in entry.events or []):
        raise invalid("events", "has a comma. Give one event type in each entry.")
    topic = entry.topic or ", ".join(f"*/{type.strip()}" for type in entry.events or [])
    parse_topic(topic, "events" if entry.events else "topic")
    return topic


def _certificates(tls: Tls, references: References) -> Json | None:
    ca = references.required(tls.ca_certificate or "", "tls.caCertificate") or None
    own = references.required(tls.client_certificate or "", "tls.clientCertificate") or None
    return {"caCertificate": ca, "clientCertificate": own} if ca or own else None


def _oauth_client(oauth: OAuth, references: References) -> Json:
    return {
        "tokenUrl": references.required(oauth.token_url, "oauth.tokenUrl").strip(),
        "clientId": references.required(oauth.client_id, "oauth.clientId"),
        "scope": oauth.scope or None,
    }


def _secrets(entry: WebhookEntry, fields: Json, references: References) -> Json:
    login, tls, oauth = entry.basic_auth, entry.tls, entry.oauth
    secrets = given(secret=references.secret(entry.secret, "secret"))
    if login and (password := references.secret(login.password, "password")):
        secrets["basicAuth"] = {"username": login.username, "password": password}
    if tls and (key := references.secret(tls.client_key, "tls.clientKey")):
        secrets["tls"] = (fields["tls"] or {}) | {"clientKey": key}
    if oauth and (secret := references.secret(oauth.client_secret, "oauth.clientSecret")):
        secrets["oauth"] = fields["oauth"] | {"clientSecret": secret}
    texts = entry.headers or {}
    headers = {name: references.expanded(text, "headers") for name, text in texts.items()}
    unset = [name for name, value in headers.items() if value is None]
    if headers and not unset:
        secrets["headers"] = headers
    elif len(unset) < len(headers):
        raise invalid("headers", f"are replaced together. Set the variable of {shown(unset[0])}.")
    return secrets


def _check_as_the_server_would(entry: WebhookEntry, wanted: WantedWebhook) -> None:
    """Placeholders stand in for the secrets that only the server has."""
    fields = wanted.fields
    placeholders: Json = {
        "basicAuth": entry.basic_auth and {"username": wanted.username, "password": "-"},
        "headers": dict.fromkeys(wanted.header_names, "-"),
        "oauth": fields["oauth"] and fields["oauth"] | {"clientSecret": "-"},
    }
    if fields["tls"] and entry.tls and entry.tls.client_key:
        # No placeholder would match the certificate, so without its key it cannot be checked.
        placeholders["tls"] = fields["tls"] | {"clientCertificate": None}
    WebhookSettings().apply(convert(fields | placeholders | wanted.secrets, NewWebhook), _ANYWHERE)

"""The file that `inorder apply` reads: its form, its variables and its checks."""

import os
import re
from collections import Counter
from ipaddress import ip_network
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from base.decoding import Input, convert
from base.errors import InorderError, Invalid, invalid, shown
from base.paging import Position
from inorder.cli.apply.documents import read_document
from inorder.cli.shared.errors import located
from inorder.cli.shared.names import as_read
from inorder.cli.shared.text import Source
from inorder.cli.shared.times import Times
from streams.topics import parse_topic
from systems.alerts.addresses import email_address
from systems.manage.configure import Email, Name
from systems.manage.webhooks import MAX_WEBHOOKS, Description, Match, TopicText, Types, Url
from systems.model.policy import Policy
from systems.outbound.destination import check_credentials, check_headers, check_url
from systems.outbound.guard import Guard
from systems.outbound.profiles import PROFILES, ProfileName, check_batching

_VARIABLE = re.compile(r"\$\{([A-Za-z_][A-Za-z0-9_]*)(\?)?\}")
# TOML has no null, and YAML's other ways to say true and false are read as text.
_WORDS: dict[str, dict[str, bool | None]] = {
    "haltAfter": {"never": None},
    "start": {"yes": True, "on": True, "no": False, "off": False},
}
# Only the server knows which networks it allows.
_ANYWHERE = Guard([ip_network("0.0.0.0/0"), ip_network("::/0")])


class Login(Input, kw_only=True):
    username: str
    password: str


class WebhookEntry(Input, kw_only=True):
    url: Url
    topic: TopicText | None = None
    events: Types | None = None
    match: Match | None = None
    description: Description | None = None
    profile: ProfileName = "standard"
    start_from: Position | str = "now"
    secret: str | None = None
    basic_auth: Login | None = None
    headers: dict[str, str] | None = None


class SystemEntry(Policy, kw_only=True):
    name: Name
    owner_email: Email
    start: bool = False
    webhooks: Annotated[list[WebhookEntry], Meta(max_length=MAX_WEBHOOKS)] | None = None


class Manifest(Input, kw_only=True):
    systems: list[SystemEntry]


class WantedWebhook(msgspec.Struct):
    """In the API's words. `secrets` lacks the fields whose optional variables are not set."""

    fields: dict[str, Any]
    secrets: dict[str, Any]
    username: str | None
    header_names: list[str]
    start_from: int | str


class WantedSystem(msgspec.Struct):
    name: str
    fields: dict[str, Any]
    start: bool
    webhooks: list[WantedWebhook]


def read_manifest(source: Source, times: Times) -> list[WantedSystem]:
    """Checks all that can be checked here, so that a slip seldom leaves a file half applied."""
    document = read_document(source)
    try:
        if not isinstance(document, dict):
            raise Invalid("It needs a list named `systems`. `inorder export` shows the form.")
        _spell_out(document)
        entries = convert(document, Manifest).systems
        for name, count in Counter(as_read(entry.name) for entry in entries).items():
            if count > 1:
                raise Invalid(f"{count} systems are named {shown(name)}. Rename all but one.")
        return [_system(entry, times) for entry in entries]
    except InorderError as error:
        raise located(error, source.name) from None


def _spell_out(document: dict[str, Any]) -> None:
    systems = document.get("systems")
    for entry in systems if isinstance(systems, list) else []:
        for name, words in _WORDS.items():
            if isinstance(entry, dict) and isinstance(text := entry.get(name), str):
                entry[name] = words.get(text.strip().lower(), text)


def _system(entry: SystemEntry, times: Times) -> WantedSystem:
    place = f"system {shown(entry.name)}"
    try:
        if not entry.name.strip():
            raise invalid("name", "is blank. Give the system a name.")
        entry.owner_email = email_address(entry.owner_email)
        webhooks = []
        for number, webhook in enumerate(entry.webhooks or [], 1):
            place = f"system {shown(entry.name)}, webhook {number}"
            check_batching(webhook.profile, entry.batch, "profile")
            webhooks.append(_webhook(webhook, times))
    except InorderError as error:
        raise located(error, place) from None
    fields = msgspec.json.decode(msgspec.json.encode(entry))
    del fields["name"], fields["start"], fields["webhooks"]
    return WantedSystem(entry.name, fields, entry.start, webhooks)


def _webhook(entry: WebhookEntry, times: Times) -> WantedWebhook:
    if (text := _expanded(entry.url, "url")) is None:
        raise invalid("url", "has a variable that is not set. A `?` works only for secrets.")
    url, credentials = check_url(text, _ANYWHERE)
    if credentials:
        raise invalid("url", "holds a password. Use `basicAuth`, with the password in a variable.")
    fields = {
        "url": url,
        "topic": _topic(entry),
        "match": entry.match or None,
        "description": entry.description,
        "profile": entry.profile,
    }
    start = entry.start_from
    return WantedWebhook(
        fields,
        _secrets(entry),
        entry.basic_auth.username if entry.basic_auth else None,
        list(entry.headers or {}),
        start if isinstance(start, int) else times.point(start, "startFrom"),
    )


def _topic(entry: WebhookEntry) -> str:
    if (entry.topic is None) == (entry.events is None):
        raise Invalid('Give either `topic` or `events`. The topic "*" is every event.')
    if any("," in type for type in entry.events or []):
        raise invalid("events", "has a comma. Give one event type in each entry.")
    topic = entry.topic or ", ".join(f"*/{type.strip()}" for type in entry.events or [])
    parse_topic(topic, "events" if entry.events else "topic")
    return topic


def _secrets(entry: WebhookEntry) -> dict[str, Any]:
    secrets: dict[str, Any] = {}
    if entry.secret is not None and (secret := _from_variable(entry.secret, "secret")):
        PROFILES[entry.profile].check_secret(secret, entry.profile)
        secrets["secret"] = secret
    if (login := entry.basic_auth) and (password := _from_variable(login.password, "password")):
        secrets["basicAuth"] = check_credentials(login.username, password, "basicAuth")._asdict()
    headers = {name: _expanded(text, "headers") for name, text in (entry.headers or {}).items()}
    check_headers({name: text or "" for name, text in headers.items()}, basic_auth=bool(login))
    unset = [name for name, value in headers.items() if value is None]
    if headers and not unset:
        secrets["headers"] = headers
    elif len(unset) < len(headers):
        raise invalid("headers", f"are replaced together. Set the variable of {shown(unset[0])}.")
    return secrets


def _from_variable(text: str, field: str) -> str | None:
    if not _VARIABLE.fullmatch(text.strip()):
        raise invalid(field, 'must name a variable, like "${CRM_SECRET}". Keep it out of the file.')
    return _expanded(text.strip(), field)


def _expanded(text: str, field: str) -> str | None:
    """None if it has a variable that is marked optional, as `${NAME?}`, and is not set."""
    parts = [_filled(part, field) for part in text.split("$${")]
    return None if None in parts else "${".join(map(str, parts))


def _filled(text: str, field: str) -> str | None:
    for name, optional in _VARIABLE.findall(text):
        if not os.environ.get(name):
            if optional:
                return None
            raise invalid(field, f"needs the variable {name}, which is empty or not set.")
    if "${" in _VARIABLE.sub("", text):
        raise invalid(field, "has a `${` that is not a variable. Write ${NAME}, or $${ for itself.")
    return _VARIABLE.sub(lambda found: os.environ[found[1]], text)

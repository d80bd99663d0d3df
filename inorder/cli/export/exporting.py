"""Describes the systems as a file for `inorder apply`, with variables in place of secrets."""

import re
from collections import Counter

import msgspec

from base.errors import shown
from inorder.cli.listen.listening import is_temporary
from inorder.cli.shared.api import Api, Json, given
from inorder.cli.shared.names import normalised
from inorder.cli.shared.terminal import note
from systems.model.policy import Policy

_DEFAULTS: Json = msgspec.to_builtins(Policy())


class _Variables:
    """Names that no two secrets share, although `a-b` and `a.b` both spell `A_B`."""

    def __init__(self) -> None:
        self._uses: Counter[str] = Counter()

    def new(self, *words: str) -> str:
        name = re.sub(r"[^A-Z0-9]+", "_", normalised(" ".join(("webhook", *words))).upper()).strip(
            "_"
        )
        self._uses[name] += 1
        number = f"__{self._uses[name]}" if self._uses[name] > 1 else ""
        return f"${{{name}{number}?}}"


def exported(api: Api) -> Json:
    systems = [system for system in api.listed("systems") if not is_temporary(system)]
    for name, count in Counter(normalised(system["name"]) for system in systems).items():
        if count > 1:
            note(f"{count} systems are named {shown(name)}. `apply` needs names that differ.")
    variables = _Variables()
    return {"systems": [_system(system, variables) for system in systems]}


def _system(system: Json, variables: _Variables) -> Json:
    entry = {"name": system["name"], "ownerEmail": system["ownerEmail"]}
    entry |= {"start": True} if system["state"] != "stopped" else {}
    for name, default in _DEFAULTS.items():
        if system[name] != default:
            entry[name] = "never" if system[name] is None else _tidy(system[name])
    entry |= given(scope=system["scope"] and given(**system["scope"]))
    webhooks = [_webhook(webhook, system["name"], variables) for webhook in system["webhooks"]]
    return entry | given(webhooks=webhooks or None)


def _webhook(webhook: Json, system: str, variables: _Variables) -> Json:
    login, tls, oauth = webhook["basicAuth"], webhook["tls"], webhook["oauth"]
    return given(
        url=_literal(webhook["url"]),
        topic=webhook["topic"],
        match=webhook["match"],
        description=webhook["description"],
        profile=None if webhook["profile"] == "standard" else webhook["profile"],
        signing=None if webhook["signing"] == "hmac" else webhook["signing"],
        secret=variables.new(system, "secret"),
        basicAuth=login and login | {"password": variables.new(system, "password")},
        headers={name: variables.new(system, name) for name in webhook["headerNames"]} or None,
        tls=tls and _tls(tls, system, variables),
        oauth=oauth
        and given(
            tokenUrl=_literal(oauth["tokenUrl"]),
            clientId=_literal(oauth["clientId"]),
            clientSecret=variables.new(system, "client secret"),
            scope=oauth["scope"],
        ),
    )


def _tls(tls: Json, system: str, variables: _Variables) -> Json:
    """Certificates are public, so they are written out."""
    entry = {name: _literal(pem) for name, pem in tls.items() if pem}
    if tls["clientCertificate"]:
        entry["clientKey"] = variables.new(system, "client key")
    return entry


def _literal(text: str) -> str:
    """Escapes what `apply` would read as a variable."""
    return text.replace("${", "$${")


def _tidy(value: object) -> object:
    """Writes a whole number as 5, and not as 5.0."""
    if isinstance(value, dict):
        return {name: _tidy(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_tidy(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value

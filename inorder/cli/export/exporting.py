"""`inorder export`: the systems as a file for `inorder apply`, with variables for the secrets."""

import re
from collections import Counter

import msgspec

from base.errors import shown
from inorder.cli.listen.listening import is_temporary
from inorder.cli.shared.api import Api, Json, given
from inorder.cli.shared.names import as_read
from inorder.cli.shared.terminal import note
from systems.model.policy import Policy

_DEFAULTS: Json = msgspec.to_builtins(Policy())


class _Variables:
    """Names that no two secrets share, although `a-b` and `a.b` both spell `A_B`."""

    def __init__(self) -> None:
        self._uses: Counter[str] = Counter()

    def new(self, *words: str) -> str:
        name = re.sub(r"[^A-Z0-9]+", "_", as_read(" ".join(("webhook", *words))).upper()).strip("_")
        self._uses[name] += 1
        number = f"__{self._uses[name]}" if self._uses[name] > 1 else ""
        return f"${{{name}{number}?}}"


def exported(api: Api) -> Json:
    systems = [system for system in api.listed("systems") if not is_temporary(system)]
    for name, count in Counter(as_read(system["name"]) for system in systems).items():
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
    webhooks = [_webhook(webhook, system["name"], variables) for webhook in system["webhooks"]]
    return entry | given(webhooks=webhooks or None)


def _webhook(webhook: Json, system: str, variables: _Variables) -> Json:
    login = webhook["basicAuth"]
    return given(
        url=webhook["url"].replace("${", "$${"),
        topic=webhook["topic"],
        match=webhook["match"],
        description=webhook["description"],
        profile=None if webhook["profile"] == "standard" else webhook["profile"],
        secret=variables.new(system, "secret"),
        basicAuth=login and login | {"password": variables.new(system, "password")},
        headers={name: variables.new(system, name) for name in webhook["headerNames"]} or None,
    )


def _tidy(value: object) -> object:
    """5, as it was typed, and not 5.0."""
    if isinstance(value, dict):
        return {name: _tidy(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_tidy(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value

"""Works out what `inorder apply` has to do, without changing anything."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Literal

import msgspec

from base.errors import Invalid, shown
from inorder.cli.apply.manifest import WantedSystem, WantedWebhook
from inorder.cli.listen.listening import is_temporary
from inorder.cli.shared.api import Api, Json
from inorder.cli.shared.names import normalised, only, path_of
from systems.outbound.tls import describe_certificates

_HIDDEN = "(hidden)"


class Step(msgspec.Struct):
    """`keep` stands for a system or webhook that is not in the file, without `--prune`."""

    action: Literal["create", "update", "delete", "keep"]
    system: str
    webhook: str | None = None
    # Empty in a webhook of a system that has yet to be created.
    path: str = ""
    body: Json = {}
    # For each field, its old and new value. It holds no secret.
    changes: dict[str, tuple[object, object]] = {}
    start: bool = False
    turns_lanes_on: bool = False


def plan(api: Api, wanted: list[WantedSystem], *, prune: bool) -> list[list[Step]]:
    """The steps for each system that needs any."""
    by_name = defaultdict(list)
    for system in api.listed("systems"):
        by_name[normalised(system["name"])].append(system)
    groups = []
    for entry in wanted:
        if found := by_name.pop(normalised(entry.name), None):
            system = only(found, f"systems are named {shown(entry.name)}", "Rename all but one")
            groups.append(_changed_system(api, entry, system, prune))
        else:
            groups.append(_new_system(entry))
    unmatched = [each for systems in by_name.values() for each in systems if not is_temporary(each)]
    groups += [
        [Step("delete" if prune else "keep", s["name"], None, path_of(s))] for s in unmatched
    ]
    return [steps for steps in groups if steps]


def _new_system(wanted: WantedSystem) -> list[Step]:
    body = {"name": wanted.name, **wanted.fields}
    system = Step("create", wanted.name, None, "systems", body, start=wanted.start)
    system.turns_lanes_on = body["lanes"] > 1
    return [system, *(_new_webhook(wanted.name, "", each) for each in wanted.webhooks)]


def _changed_system(api: Api, wanted: WantedSystem, system: Json, prune: bool) -> list[Step]:
    steps = []
    unmatched = list(system["webhooks"])
    for entry, webhook in zip(wanted.webhooks, _paired(wanted.webhooks, unmatched), strict=True):
        if webhook is None:
            steps.append(_new_webhook(wanted.name, f"{path_of(system)}/webhooks", entry))
        else:
            steps += _changed_webhook(api, system, entry, webhook)
    steps += [
        Step("delete" if prune else "keep", wanted.name, webhook["url"], path_of(system, webhook))
        for webhook in unmatched
    ]
    if changes := _differences(system, wanted.fields):
        body = {name: wanted.fields[name] for name in changes}
        # Batches need the `standard` profile, so they are turned on last and off first.
        at = len(steps) if body.get("batch") else 0
        step = Step("update", wanted.name, None, path_of(system), body, changes)
        step.turns_lanes_on = system["lanes"] == 1 < wanted.fields["lanes"]
        steps.insert(at, step)
    return steps


def _paired(entries: list[WantedWebhook], unmatched: list[Json]) -> list[Json | None]:
    """Each entry's webhook, taken out of `unmatched`. An edited one must keep its cursor."""
    pairs: list[Json | None] = [None] * len(entries)

    def pair(alike: Callable[[Json, Json], bool], *, alone: bool) -> None:
        for index, entry in enumerate(entries):
            found = (
                [] if pairs[index] else [each for each in unmatched if alike(entry.fields, each)]
            )
            if not found:
                continue
            open_entries = [each for each, taken in zip(entries, pairs, strict=True) if not taken]
            rivals = [each for each in open_entries if alike(each.fields, found[0])]
            if alone and len(found) + len(rivals) > 2:
                raise Invalid(
                    f"It is not clear which webhook {shown(entry.fields['url'], 200)} replaces. "
                    "Change one at a time, or first give each its own `description`."
                )
            pairs[index] = unmatched.pop(unmatched.index(found[0]))

    pair(lambda new, old: not _differences(old, new), alone=False)
    pair(lambda new, old: (new["url"], new["topic"]) == (old["url"], old["topic"]), alone=False)
    pair(lambda new, old: new["url"] == old["url"] and _same_purpose(new, old), alone=True)
    pair(lambda new, old: new["url"] == old["url"], alone=True)
    pair(lambda new, old: new["topic"] == old["topic"] and _same_purpose(new, old), alone=True)
    pair(lambda new, old: bool(new["description"]) and _same_purpose(new, old), alone=True)
    return pairs


def _same_purpose(new: Json, old: Json) -> bool:
    return (new["description"] or None) == (old["description"] or None)


def _new_webhook(system: str, path: str, wanted: WantedWebhook) -> Step:
    for name in _missing_secrets(wanted, {}):
        raise _needs_variables(system, wanted, name)
    body = wanted.fields | wanted.secrets | {"startFrom": wanted.start_from}
    changes: dict[str, tuple[object, object]] = {"topic": (None, wanted.fields["topic"])}
    return Step("create", system, wanted.fields["url"], path, body, changes)


def _changed_webhook(api: Api, system: Json, wanted: WantedWebhook, webhook: Json) -> list[Step]:
    path = path_of(system, webhook)
    username = (webhook["basicAuth"] or {}).get("username")
    for name in _missing_secrets(wanted, webhook):
        raise _needs_variables(system["name"], wanted, name)
    changes = _differences(webhook, wanted.fields)
    body = {name: wanted.fields[name] for name in changes}
    if "tls" in changes:
        changes["tls"] = (_certificates(webhook["tls"]), _certificates(body["tls"]))
    if wanted.username is None and username is not None:
        body["basicAuth"], changes["basicAuth"] = None, (_HIDDEN, None)
    if webhook["headerNames"] and not wanted.header_names:
        body["headers"], changes["headers"] = None, (_HIDDEN, None)
    for name in api.post(f"{path}/compare", wanted.secrets)["differs"] if wanted.secrets else []:
        body[name] = wanted.secrets[name]
        changes.setdefault(name, (_HIDDEN, _HIDDEN))
    if "url" in body or "oauth" in body:
        # The server does not carry every stored credential over to a new URL.
        body |= {name: value for name, value in wanted.secrets.items() if name != "secret"}
    return [Step("update", system["name"], webhook["url"], path, body, changes)] if body else []


def _certificates(tls: Json | None) -> Json | None:
    return tls and {name: describe_certificates(pem) for name, pem in tls.items() if pem}


def _missing_secrets(wanted: WantedWebhook, stored: Json) -> Iterator[str]:
    """The fields that need a secret which neither the file nor the server has."""
    own_certificate = (wanted.fields["tls"] or {}).get("clientCertificate")
    needed = {
        "basicAuth": wanted.username not in (None, (stored.get("basicAuth") or {}).get("username")),
        "headers": sorted(wanted.header_names) not in ([], sorted(stored.get("headerNames", []))),
        "tls": own_certificate and not (stored.get("tls") or {}).get("clientCertificate"),
        "oauth": wanted.fields["oauth"] and not stored.get("oauth"),
    }
    return (name for name in needed if needed[name] and name not in wanted.secrets)


def _needs_variables(system: str, wanted: WantedWebhook, field: str) -> Invalid:
    return Invalid(
        f"System {shown(system)}, webhook {shown(wanted.fields['url'], 200)}: the server has no "
        f"stored secret for this `{field}`. Set the variables that the file names for it."
    )


def _differences(old: Json, new: Json) -> dict[str, tuple[object, object]]:
    return {name: (old[name], value) for name, value in new.items() if old[name] != value}

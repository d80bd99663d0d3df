"""Finds the system, webhook or key that a person has named."""

import unicodedata
from contextlib import suppress
from difflib import get_close_matches
from itertools import islice

from base.errors import Invalid, NotFound, shown
from inorder.cli.shared.api import Api, Json, segment


def normalised(name: str) -> str:
    """One spelling for names that look the same: editors and pasting change accents and spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).split())


def find_system(api: Api, name: str) -> Json:
    if not name:  # An empty filter would match every system.
        raise Invalid("The system's name is empty. Give a name or an id.")
    if name.startswith("sys_"):
        with suppress(NotFound):
            system: Json = api.get(f"systems/{segment(name)}")
            return system
    if found := list(api.listed("systems", name=name)):
        return only(found, f"systems are named {shown(name)}")
    names = [each["name"] for each in islice(api.listed("systems"), 1000)]
    near = get_close_matches(name[:200], names, n=1)
    hint = f"Did you mean {shown(near[0])}?" if near else "`inorder systems list` shows them."
    raise NotFound(f"There is no system {shown(name)}. {hint}")


def find_webhook(system: Json, name: str | None) -> Json:
    """Finds it by id or URL. If the system has only one webhook, the name may be None."""
    found = [each for each in system["webhooks"] if name in (None, each["id"], each["url"])]
    if not found:
        which = "" if name is None else " with that id or URL"
        raise NotFound(f"The system {shown(system['name'])} has no webhook{which}.")
    return only(found, f"webhooks of {shown(system['name'])} match")


def webhook_id(system: Json, name: str | None) -> str | None:
    """For a filter, in which no name means every webhook."""
    return None if name is None else str(find_webhook(system, name)["id"])


def webhook_path(api: Api, system_name: str, name: str | None) -> str:
    system = find_system(api, system_name)
    return path_of(system, find_webhook(system, name))


def find_key(api: Api, name: str) -> Json:
    found = [each for each in api.listed("keys") if name in (each["id"], each["name"])]
    if not found:  # Not quoted: it may be the key itself.
        raise NotFound("No key has that id or name. `inorder keys list` shows them.")
    return only(found, f"keys are named {shown(name)}")


def only(found: list[Json], problem: str, fix: str = "Use an id") -> Json:
    if len(found) > 1:
        ids = ", ".join(each["id"] for each in found)
        raise Invalid(f"{len(found)} {problem}. {fix}: {ids}.", code="ambiguous")
    return found[0]


def path_of(system: Json, webhook: Json | None = None) -> str:
    return f"systems/{system['id']}" + (f"/webhooks/{webhook['id']}" if webhook else "")

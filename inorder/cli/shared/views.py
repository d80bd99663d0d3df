"""Systems, webhooks and events as people read them."""

import shlex
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping

import msgspec

from inorder.cli.shared.api import Api, Json, given
from inorder.cli.shared.terminal import (
    Coloured,
    bad,
    counted,
    doubtful,
    faint,
    good,
    note,
    print_facts,
    print_json,
    print_table,
    say,
)
from streams.events import Event

Columns = Mapping[str, str | Callable[[Json], object]]


def show_list(items: Iterable[Json], columns: Columns, as_json: bool, empty: str) -> None:
    """A column is a field's name, or a function of the item."""
    items = list(items)
    if as_json:
        print_json(items)
    elif not items:
        note(empty)
    else:
        cells = columns.values()
        rows = [[item[c] if isinstance(c, str) else c(item) for c in cells] for item in items]
        print_table(list(columns), rows)


def report(answer: object, as_json: bool, *lines: object) -> None:
    """The API's answer for a script, or some sentences for a person."""
    if as_json:
        print_json(answer)
    else:
        for line in lines:
            say(line)


def when(time: str | None) -> str | None:
    return time and f"{time[:10]} {time[11:19]}Z"


def state(system: Json) -> Coloured:
    if system["state"] == "running":
        return doubtful("running (retrying)") if system["failure"] else good("running")
    return bad("halted") if system["state"] == "halted" else doubtful("stopped")


def outcome(attempt: Json) -> Coloured:
    return (good if attempt["outcome"] == "accepted" else bad)(attempt["outcome"])


def command(api: Api, *words: str) -> str:
    """A command that can be pasted, for the server and tenant in use."""
    tenant = ["--tenant", api.endpoint.tenant] if api.endpoint.tenant else []
    server = ["--server", api.endpoint.url] if api.endpoint.by_flag else []
    return shlex.join(["inorder", *words, *tenant, *server])


def how_to_start(api: Api, system: Json) -> list[str]:
    starting = command(api, "systems", "start", system["id"])
    line = f"{system['name']} is {system['state']}. To start it: {starting}"
    return [] if system["state"] == "running" else [line]


def retention(tenant: Json) -> str:
    return counted(tenant["retentionDays"], "day") if tenant["retentionDays"] else "for ever"


def failure_of(system: Json) -> str:
    failure = system["failure"]
    return (
        f"{failure['error']} (event {failure['eventId']} at position {failure['position']}, "
        f"{counted(failure['attempts'], 'attempt')})"
    )


SYSTEM_COLUMNS: Columns = {
    "id": "id",
    "name": "name",
    "state": state,
    "cursor": "cursor",
    "lag": "lag",
    "webhooks": lambda system: len(system["webhooks"]),
    "owner": "ownerEmail",
}
WEBHOOK_COLUMNS: Columns = {
    "id": "id",
    "topic": "topic",
    "profile": "profile",
    "accepted": "acceptedPosition",
    "url": "url",
}
ATTEMPT_COLUMNS: Columns = {
    "at": lambda attempt: when(attempt["at"]),
    "webhook": "webhookId",
    "event": "eventId",
    "position": "position",
    "try": lambda attempt: attempt["attempt" if attempt["kind"] == "delivery" else "kind"],
    "outcome": outcome,
    "status": "status",
    "ms": lambda attempt: round(attempt["durationMs"]),
    "answer": lambda attempt: (attempt["response"] or attempt["error"] or "-")[:100],
}
PARKED_COLUMNS: Columns = {
    "at": lambda parked: when(parked["at"]),
    "event": "eventId",
    "position": "position",
    "webhook": "webhookId",
    "reason": "reason",
    "error": "error",
}
HISTORY_COLUMNS: Columns = {
    "at": lambda entry: when(entry["at"]),
    "action": "action",
    "by": "actor",
    "detail": lambda entry: ", ".join(f"{k}: {v}" for k, v in given(**entry["detail"]).items()),
}
KEY_COLUMNS: Columns = {
    "id": "id",
    "name": "name",
    "scopes": lambda key: ",".join(key["scopes"]),
    "system": "systemId",
    "created": lambda key: when(key["createdAt"]),
}
TENANT_COLUMNS: Columns = {
    "id": "id",
    "head": "head",
    "retention": retention,
    "pruned through": "prunedThrough",
    "held back by": lambda tenant: (tenant["retentionHeldBy"] or {}).get("name"),
}


def show_webhooks(api: Api, system: Json, as_json: bool) -> None:
    adding = command(api, "webhooks", "create", system["id"], "URL")
    show_list(system["webhooks"], WEBHOOK_COLUMNS, as_json, f"No webhooks yet. Add one: {adding}")


def show_system(api: Api, system: Json) -> None:
    last, failure, alert = system["lastDelivery"], system["failure"], system["alert"]
    print_facts(
        {
            "System": f"{system['name']} ({system['id']})",
            "State": state(system),
            "Owner": system["ownerEmail"],
            "Cursor": system["cursor"],
            "Lag": system["lag"],
            "Last delivery": last and f"position {last['position']} at {when(last['at'])}",
            "Failure": failure and bad(failure_of(system)),
            "Failing webhook": failure and f"{failure['webhookId']} since {when(failure['since'])}",
            "Next attempt": failure and when(failure["nextAttemptAt"]),
            "Alert": alert
            and f"{alert['state']} {when(alert['at'])} {alert['error'] or ''}".strip(),
        }
    )
    say()
    show_webhooks(api, system, as_json=False)
    if system["state"] == "halted":
        say()
        say("Mend the receiver, then:", command(api, "systems", "start", system["id"], "--wait"))
        if failure:
            skipping = command(api, "systems", "skip", system["id"], failure["eventId"])
            say("Or pass the event over: ", skipping)


def show_event(event: Event, *verdicts: Coloured) -> None:
    """One line. In a terminal, long data is cut after a few rows."""
    data = msgspec.json.format(bytes(event.data), indent=0).decode(errors="replace")
    room = 4 * shutil.get_terminal_size().columns
    if len(data) > room and sys.stdout.isatty():
        data = f"{data[:room]}… ({len(event.data):,} bytes)"
    say(
        faint(f"{event.timestamp:%Y-%m-%d %H:%M:%S}Z"),
        f"#{event.position}",
        Coloured(f"{event.stream}/{event.type}", "cyan"),
        faint(event.id),
        *verdicts,
        data,
    )

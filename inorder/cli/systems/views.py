"""Prints systems, with their lanes, parked events and history."""

from inorder.cli.shared.api import Api, Json, given
from inorder.cli.shared.durations import written
from inorder.cli.shared.terminal import Coloured, bad, counted, doubtful, good, print_facts, say
from inorder.cli.shared.views import Columns, command, failure_of, one_line, topic_of, when
from inorder.cli.webhooks.views import show_webhooks

# `sought` is the action's name in the API.
_ACTIONS = {"sought": "moved by a seek"}


def show_system(api: Api, system: Json) -> None:
    print_facts(_progress(system) | _settings(system))
    say()
    show_webhooks(api, system, as_json=False)
    id, failure = system["id"], system["failure"]
    if system["state"] == "halted":
        say()
        say("Fix the receiver, then:", command(api, "systems", "start", id, "--wait"))
        if failure:
            say("Or skip the event:     ", command(api, "systems", "skip", id, failure["eventId"]))
    if failure and system["lanes"] > 1:
        say("To see every lane:     ", command(api, "systems", "lanes", id))


def _progress(system: Json) -> dict[str, object]:
    last, failure, alert = system["lastDelivery"], system["failure"], system["alert"]
    lag = f"{system['lag']:,}"
    return {
        "System": f"{system['name']} ({system['id']})",
        "State": _state(system),
        "Cursor": system["cursor"],
        "Lag": f"{lag} (events after the cursor, matching or not)" if system["lag"] else lag,
        "Last delivery": last and f"position {last['position']} at {when(last['at'])}",
        "Failure": failure and bad(failure_of(system)),
        "Failing webhook": failure and f"{failure['webhookId']} since {when(failure['since'])}",
        "Failing lane": failure["lane"] if failure and system["lanes"] > 1 else None,
        "Next attempt": failure and when(failure["nextAttemptAt"]),
        "Alert": alert and f"{alert['state']} {when(alert['at'])} {alert['error'] or ''}".strip(),
        "Suggestion": system["suggestion"] and doubtful(system["suggestion"]),
    }


def _settings(system: Json) -> dict[str, object]:
    waits = [written(each) for each in system["retry"]["schedule"]]
    retries = ", ".join(waits[:10]) + (f" and {len(waits) - 10} more" if waits[10:] else "")
    batch, warn_after = system["batch"], system["warnAfterSeconds"]
    return {
        "Owner": system["ownerEmail"],
        "Alerts also to": ", ".join(system["alertEmails"]) or None,
        "Retries": f"after {retries}" if waits else "none",
        "Warns after": None if warn_after is None else written(warn_after),
        "Lanes": f"{system['lanes']}, by {system['laneBy']}" if system["lanes"] > 1 else None,
        "Batches": batch and f"up to {counted(batch['maxEvents'], 'event')}",
        "Scope": system["scope"] and topic_of(system["scope"]),
    }


def _state(system: Json) -> Coloured:
    if system["state"] == "running":
        return doubtful("running (retrying)") if system["failure"] else good("running")
    return bad("halted") if system["state"] == "halted" else doubtful("stopped")


def _history_detail(entry: Json) -> str:
    detail = given(**entry["detail"])
    changes = detail.pop("changes", {})
    # A field without values in `changes` is a secret, or was given the value that it had.
    if unexplained := [name for name in detail.pop("fields", []) if name not in changes]:
        detail["set"] = ", ".join(unexplained)
    parts = [
        f"{name}: {one_line(each['from'])} -> {one_line(each['to'])}"
        for name, each in changes.items()
    ]
    parts += [f"{k}: {v if isinstance(v, str) else one_line(v)}" for k, v in detail.items()]
    return ", ".join(parts)


SYSTEM_COLUMNS: Columns = {
    "id": "id",
    "name": "name",
    "state": _state,
    "cursor": "cursor",
    "lag": "lag",
    "webhooks": lambda system: len(system["webhooks"]),
    "owner": "ownerEmail",
}
LANE_COLUMNS: Columns = {
    "lane": "lane",
    "cursor": "cursor",
    "pending": lambda lane: f"{lane['pending']:,}{'' if lane['pendingIsExact'] else '+'}",
    "failure": lambda lane: lane["failure"] and bad(failure_of(lane)),
}
PARKED_COLUMNS: Columns = {
    "at": lambda parked: when(parked["at"]),
    "event": "eventId",
    "position": "position",
    "reason": "reason",
    "details": lambda parked: ": ".join(filter(None, (parked["webhookId"], parked["error"]))),
}
HISTORY_COLUMNS: Columns = {
    "at": lambda entry: when(entry["at"]),
    "action": lambda entry: _ACTIONS.get(entry["action"], entry["action"].replace("_", " ")),
    "by": "actor",
    "details": _history_detail,
}

"""Finds and prints the requests that a system has sent."""

import sys

from base.errors import NotFound
from inorder.cli.shared.api import Api, Json, segment
from inorder.cli.shared.names import path_of
from inorder.cli.shared.terminal import (
    Coloured,
    bad,
    faint,
    good,
    print_document,
    print_facts,
    say,
)
from inorder.cli.shared.views import Columns, when

_EXCERPT = 100
_NO_REQUEST = "The request is not available. Its events are gone, or this key may not read them."


def attempt_columns(system: Json) -> Columns:
    def details(attempt: Json) -> str:
        result = (attempt["response"] or attempt["error"] or "")[:_EXCERPT]
        sent = f"Attempt {attempt['id']} for {_event(attempt)} to {_destination(system, attempt)}"
        return f"{sent}: {result}" if result else sent

    return {
        "at": lambda attempt: when(attempt["at"]),
        "pos": "position",
        "type": "eventType",
        "key": "eventKey",
        "try": lambda attempt: attempt["attempt" if attempt["kind"] == "delivery" else "kind"],
        "outcome": _outcome,
        "details": details,
    }


def find_attempt(api: Api, system: Json, id: str | None) -> Json:
    path = f"{path_of(system)}/attempts"
    if id is None:
        if not (latest := api.get(path, limit=1)["data"]):
            raise NotFound(f"{system['name']} has no attempts.")
        id = latest[0]["id"]
    attempt: Json = api.get(f"{path}/{segment(id)}")
    return attempt


def show_attempt(system: Json, attempt: Json) -> None:
    print_facts(
        {
            "Attempt": f"{attempt['id']} ({attempt['kind']}, try {attempt['attempt']})",
            "At": when(attempt["at"]),
            "Event": f"{_event(attempt)} at position {attempt['position']}",
            "Type": attempt["eventType"],
            "Key": attempt["eventKey"],
            "Lane": attempt["lane"] if system["lanes"] > 1 else None,
            "Sent to": _destination(system, attempt),
            "Outcome": _outcome(attempt),
            "Duration": f"{attempt['durationMs']:.0f} ms",
            "Error": attempt["error"],
        }
    )
    if request := attempt["request"]:
        _show_message("Request", request["headers"], request["body"])
    else:
        _show_message("Request", None, _NO_REQUEST)
    if attempt["status"]:
        title = f"Response: HTTP {attempt['status']}"
        _show_message(title, attempt["responseHeaders"], attempt["response"])
    if attempt["curl"]:
        say()
        say(faint("To send it again (fill in any hidden secret or signature that you need):"))
        _show_escaped(attempt["curl"])


def show_curl(attempt: Json) -> None:
    if not attempt["curl"]:
        raise NotFound(_NO_REQUEST)
    if sys.stdout.isatty():
        _show_escaped(attempt["curl"])
    else:
        print_document(attempt["curl"])


def _show_escaped(curl: str) -> None:
    """The body stays the same JSON: escapes are JSON's, and a tab can only be white space."""
    for line in curl.replace("\r", "").replace("\t", " ").split("\n"):
        say(line)


def _show_message(title: str, headers: dict[str, str] | None, body: str | None) -> None:
    say()
    say(faint(title))
    lines = [f"{name}: {value}" for name, value in (headers or {}).items()]
    if body:
        lines += [""] * bool(lines) + body.replace("\r\n", "\n").split("\n")
    for line in lines:
        say(f"  {line}" if line else "")


def _event(attempt: Json) -> str:
    more = attempt["events"] - 1
    return f"{attempt['eventId']}{f' and {more:,} more' if more else ''}"


def _destination(system: Json, attempt: Json) -> str:
    """Where the request really went, which may not be the webhook's URL now."""
    now = {each["id"]: each["url"] for each in system["webhooks"]}.get(attempt["webhookId"])
    url: str = attempt["url"] or attempt["webhookId"]
    if now is None:
        return f"{url} (since removed)"
    return url if attempt["url"] in (None, now) else f"{url} (the URL has changed since)"


def _outcome(attempt: Json) -> Coloured:
    colour = good if attempt["outcome"] == "accepted" else bad
    return colour(f"{attempt['outcome']} {attempt['status'] or ''}".strip())

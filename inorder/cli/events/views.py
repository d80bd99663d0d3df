"""Prints events and their deliveries."""

from collections.abc import Iterable

import msgspec

from inorder.cli.shared import views
from inorder.cli.shared.api import Json
from inorder.cli.shared.terminal import (
    Coloured,
    Whole,
    bad,
    doubtful,
    faint,
    good,
    note,
    print_facts,
    print_raw,
    print_table,
    say,
)
from streams.events import Event

_COLOURS = {"delivered": good, "blocking": bad, "parked": bad, "pending": doubtful}


def show_events(events: list[Event], as_json: bool) -> None:
    if as_json:
        print_raw(b"[" + b",\n".join(map(msgspec.json.encode, events)) + b"]")
    elif not events:
        note("No event matches.")
    else:
        rows = [
            (each.position, _time(each), Whole(each.id), _kind(each), _key(each)) for each in events
        ]
        print_table(("pos", "timestamp", "id", "stream/type", "key"), rows)


def show_details(event: Event) -> None:
    print_facts(
        {
            "Event": event.id,
            "Stream": f"{event.stream}, sequence {event.sequence}",
            "Type": event.type,
            "Position": event.position,
            "Timestamp": _time(event),
            "Key": event.key,
            "Attributes": views.one_line(event.attributes) if event.attributes else None,
            "Erased": doubtful("Its key, attributes and data are gone.") if event.erased else None,
        }
    )
    if not event.erased:
        say()
        for line in msgspec.json.format(bytes(event.data)).decode(errors="replace").split("\n"):
            say(line)


def show_deliveries(deliveries: Iterable[Json], as_json: bool) -> None:
    columns: views.Columns = {
        "system": "systemName",
        "id": "systemId",
        "state": _state,
        "at": lambda delivery: views.when(delivery["deliveredAt"]),
        "webhook": "url",
    }
    views.show_list(deliveries, columns, as_json, "There are no systems to deliver it to.")


def _time(event: Event) -> str | None:
    return views.when(event.timestamp.isoformat())


def _kind(event: Event) -> str:
    return f"{event.stream}/{event.type}"


def _key(event: Event) -> Coloured | str | None:
    return doubtful("(erased)") if event.erased else event.key


def _state(delivery: Json) -> Coloured:
    return _COLOURS.get(delivery["state"], faint)(delivery["state"].replace("_", " "))

"""Output that several commands share."""

import shlex
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping

import msgspec

from inorder.cli.shared.api import Api, Json
from inorder.cli.shared.terminal import (
    Coloured,
    Whole,
    counted,
    doubtful,
    faint,
    note,
    print_json,
    print_table,
    say,
)
from streams.events import Event

# For each heading, the name of a field or a function of the item.
Column = str | Callable[[Json], object]
Columns = Mapping[str, Column]


def show_list(items: Iterable[Json], columns: Columns, as_json: bool, empty: str) -> None:
    items = list(items)
    if as_json:
        print_json(items)
    elif not items:
        note(empty)
    else:
        rows = [[_value(item, column) for column in columns.values()] for item in items]
        print_table(list(columns), rows)


def _value(item: Json, column: Column) -> object:
    if not isinstance(column, str):
        return column(item)
    value = item[column]
    is_id = column == "id" or column.endswith("Id")
    return Whole(value) if is_id and value is not None else value


def report(response: object, as_json: bool, *lines: object) -> None:
    """Prints the API's response for a script, or some sentences for a person."""
    if as_json:
        print_json(response)
    else:
        for line in lines:
            say(line)


def when(time: str | None) -> str | None:
    return time and Whole(f"{time[:10]} {time[11:19]}Z")


def one_line(value: object) -> str:
    return msgspec.json.format(msgspec.json.encode(value), indent=0).decode(errors="replace")


def topic_of(selection: Json) -> str:
    """The `topic` of a webhook or a scope, with its `match`."""
    match = selection.get("match") or {}
    conditions = " and ".join(f"{name} is {' or '.join(match[name])}" for name in match)
    return f"{selection['topic']}{f', where {conditions}' if conditions else ''}"


def command(api: Api, *words: str) -> str:
    """A command that can be pasted, for the server and tenant in use."""
    tenant = ["--tenant", api.endpoint.tenant] if api.endpoint.tenant else []
    server = ["--server", api.endpoint.url] if api.endpoint.by_flag else []
    return shlex.join(["inorder", *words, *tenant, *server])


def how_to_start(api: Api, system: Json) -> list[str]:
    starting = command(api, "systems", "start", system["id"])
    line = f"{system['name']} is {system['state']}. To start it: {starting}"
    return [] if system["state"] == "running" else [line]


def failure_of(owner: Json) -> str:
    """The `failure` of a system or a lane."""
    failure = owner["failure"]
    return (
        f"{failure['error']} (event {failure['eventId']} at position {failure['position']}, "
        f"{counted(failure['attempts'], 'attempt')})"
    )


def show_event(event: Event, *verdicts: Coloured) -> None:
    """Prints one line. In a terminal, long data is cut after a few rows."""
    data = one_line(event.data)
    room = 4 * shutil.get_terminal_size().columns
    if len(data) > room and sys.stdout.isatty():
        data = f"{data[:room]}… ({len(event.data):,} bytes)"
    say(
        faint(f"{event.timestamp:%Y-%m-%d %H:%M:%S}Z"),
        f"#{event.position}",
        Coloured(f"{event.stream}/{event.type}", "cyan"),
        faint(event.id),
        *verdicts,
        doubtful("(erased)") if event.erased else data,
    )

"""Finds one event, by its id or its position."""

from collections.abc import Iterator

from base.errors import Invalid, NotFound
from inorder.cli.shared.api import Api, Json, segment
from inorder.cli.shared.log import Filter, read_page
from streams.events import Event


def find_event(api: Api, id: str | None, position: int | None) -> Event:
    if id is not None and position is None:
        return _by_id(api, id)
    if id is None and position is not None:
        return _by_position(api, position)
    raise Invalid("Give either an event's id or --position.")


def deliveries_of(api: Api, id: str) -> Iterator[Json]:
    return api.listed(f"events/{segment(id)}/deliveries")


def _by_id(api: Api, id: str) -> Event:
    try:
        event: Event = api.call("GET", f"events/{segment(id)}", into=Event)
    except NotFound as error:
        # An id may be a number too, so a number is not simply read as a position.
        if (number := id.removeprefix("#")).isdecimal():
            error.detail += f" For the event at that position, use --position {number}."
        raise
    return event


def _by_position(api: Api, position: int) -> Event:
    for event in read_page(api, Filter(), 1, after=position - 1).data:
        if event.position == position:
            return event
    raise NotFound(f"There is no event at position {position}.")

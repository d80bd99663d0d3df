"""The commands that find events, show where they went, and erase them."""

from typing import Annotated

import typer

from base.errors import Conflict, Invalid
from inorder.cli.shared.options import (
    Api,
    AsJson,
    DateOrder,
    Limit,
    Timezone,
    Topic,
    TopicOption,
    Yes,
    confirm,
    not_empty,
    one_topic,
    remote,
)

commands = typer.Typer()

EventId = Annotated[str | None, typer.Argument(metavar="EVENT", help="The event's id.")]
Position = Annotated[
    int | None,
    typer.Option(min=1, max=2**53, metavar="N", help="The event's position, instead of its id."),
]
Key = Annotated[
    str | None, typer.Option(metavar="TEXT", callback=not_empty, help="The events with this key.")
]
_TIME = "a time, or a duration such as 1h for an hour ago"


@commands.command("list")
@remote
def list_events(
    api: Api,
    topic: Topic = None,
    topic_option: TopicOption = None,
    type: Annotated[
        str | None,
        typer.Option(
            "--type", metavar="TYPE", callback=not_empty, help="This type, in any stream."
        ),
    ] = None,
    key: Key = None,
    search: Annotated[
        str | None,
        typer.Option(metavar="TEXT", callback=not_empty, help="A key, type, id or position."),
    ] = None,
    since: Annotated[str | None, typer.Option(metavar="TIME", help=f"From {_TIME}.")] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help=f"Before {_TIME}.")] = None,
    before: Annotated[
        int | None,
        typer.Option(
            min=1, max=2**53, metavar="POSITION", help="Below this position, to see more."
        ),
    ] = None,
    limit: Limit = 20,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    as_json: AsJson = False,
) -> None:
    """List events, newest first.

    --since and --until compare the time at which an event was logged.

    \b
    inorder events list --key customer-17 --since 2d
    inorder events list user/user.created -n 100
    """
    from inorder.cli.events.views import show_events
    from inorder.cli.shared.log import Filter, check_topic, newest_first
    from inorder.cli.shared.terminal import note
    from inorder.cli.shared.times import Times

    if type is not None and (topic, topic_option) != (None, None):
        raise Invalid("Give either a topic or --type. A topic can name both, as stream/type.")
    times = Times.of(timezone, date_order)
    wanted = Filter(
        one_topic(topic, topic_option) if type is None else f"*/{type}",
        key,
        None if since is None else times.past(since, "--since"),
        None if until is None else times.past(until, "--until"),
        search,
    )
    check_topic(api, wanted.topic)
    events = list(newest_first(api, wanted, limit, before))
    show_events(events, as_json)
    if len(events) == limit and not as_json:
        note(f"For older events, add --before {events[-1].position}.")


@commands.command()
@remote
def get(
    api: Api, event: EventId = None, position: Position = None, as_json: AsJson = False
) -> None:
    """Show an event, and its state in each system."""
    import msgspec

    from inorder.cli.events import lookup, views
    from inorder.cli.shared.terminal import print_raw, say

    found = lookup.find_event(api, event, position)
    if as_json:
        print_raw(msgspec.json.encode(found))
        return
    views.show_details(found)
    say()
    views.show_deliveries(lookup.deliveries_of(api, found.id), as_json=False)


@commands.command()
@remote
def deliveries(
    api: Api, event: EventId = None, position: Position = None, as_json: AsJson = False
) -> None:
    """List an event's state in each system."""
    from inorder.cli.events import lookup, views

    found = lookup.find_event(api, event, position)
    views.show_deliveries(lookup.deliveries_of(api, found.id), as_json)


@commands.command()
@remote
def erase(
    api: Api,
    event: EventId = None,
    key: Key = None,
    force: Annotated[
        bool, typer.Option("--force", help="Erase even events that are still pending or parked.")
    ] = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Erase the data of an event, or of all events with a key.

    An erased event keeps its id, type, times and position, and is never delivered again. This
    needs the operator key, or a key with the scope `erase`.
    """
    from base.errors import shown
    from inorder.cli.shared import views
    from inorder.cli.shared.api import given
    from inorder.cli.shared.terminal import counted

    if (event is None) == (key is None):
        raise Invalid("Give either an event's id or --key.")
    which = f"the event {event}" if key is None else f"every event with the key {shown(key, 200)}"
    confirm(f"Erase the data of {which}?", yes)
    try:
        body = given(eventId=event, key=key, force=force)
        result = api.call("POST", "erasures", body, seconds=3600)
    except Conflict as error:
        error.detail += " With this command, that is the flag --force."
        raise
    views.report(result, as_json, f"Erased {counted(result['erased'], 'event')}.")


@commands.command()
@remote
def erasures(api: Api, limit: Limit = 100, as_json: AsJson = False) -> None:
    """List the erasures that were made, and by whom."""
    from itertools import islice

    from inorder.cli.shared import views

    columns: views.Columns = {
        "at": lambda erasure: views.when(erasure["at"]),
        "erased": "erased",
        "forced": lambda erasure: "yes" if erasure["forced"] else "no",
        "event": lambda erasure: erasure["eventId"] or "(by key)",
        "by": "actor",
    }
    views.show_list(islice(api.listed("erasures"), limit), columns, as_json, "Nothing was erased.")

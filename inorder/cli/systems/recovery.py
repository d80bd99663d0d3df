"""The commands that get a halted or blocked system going again."""

from typing import Annotated

import typer

from base.errors import Conflict, Invalid
from inorder.cli.shared.options import (
    Api,
    AsJson,
    DateOrder,
    OneWebhook,
    System,
    Timezone,
    remote,
)

commands = typer.Typer()


@commands.command()
@remote
def skip(
    api: Api,
    system: System,
    event: Annotated[
        str | None, typer.Argument(metavar="EVENT", help="Its id. Default: the one that fails.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Skip the event that blocks a system, and park it."""
    from inorder.cli.shared import names, views

    found = names.find_system(api, system)
    if event is None and not found["failure"]:
        raise Conflict(f"No event is failing in {found['name']}, so there is none to skip.")
    event = found["failure"]["eventId"] if event is None else event
    found = api.post(f"{names.path_of(found)}/skip", {"eventId": event})
    views.report(found, as_json, f"Skipped and parked {event}.", *views.how_to_start(api, found))


@commands.command()
@remote
def seek(
    api: Api,
    system: System,
    to: Annotated[
        str,
        typer.Argument(
            metavar="POINT",
            help="beginning, end, a position, a time, or a duration such as 1h for an hour ago.",
        ),
    ],
    webhook: OneWebhook = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    as_json: AsJson = False,
) -> None:
    """Move the cursor of a system that is not running."""
    from inorder.cli.shared import names, views
    from inorder.cli.shared.times import Times

    point = Times.of(timezone, date_order).point(to, "POINT")
    found = names.find_system(api, system)
    where = {"to": point, "webhookId": names.webhook_id(found, webhook)}
    moved = api.post(f"{names.path_of(found)}/seek", where)
    line = f"The cursor was {found['cursor']} and is {moved['cursor']}, with lag {moved['lag']:,}."
    views.report(moved, as_json, line, *views.how_to_start(api, moved))


@commands.command()
@remote
def replay(
    api: Api,
    system: System,
    event: Annotated[str | None, typer.Argument(metavar="EVENT", help="Its id.")] = None,
    parked: Annotated[bool, typer.Option("--parked", help="All parked events, in order.")] = False,
    webhook: OneWebhook = None,
    as_json: AsJson = False,
) -> None:
    """Send an event again, or all the parked ones."""
    from inorder.cli.shared import names, views
    from inorder.cli.shared.api import given
    from inorder.cli.shared.terminal import counted

    if parked == (event is not None):
        raise Invalid("Give either an event's id or --parked.")
    found = names.find_system(api, system)
    which = given(eventId=event, webhookId=names.webhook_id(found, webhook))
    response = api.post(f"{names.path_of(found)}/{'parked/' if parked else ''}replay", which)
    line = f"Queued {counted(response['queued'], 'replay')}."
    views.report(response, as_json, line, *views.how_to_start(api, found))


@commands.command()
@remote
def restart_halted(
    api: Api,
    since: Annotated[
        str,
        typer.Option(metavar="TIME", help="When the outage began, or how long ago, such as 1h."),
    ],
    timezone: Timezone = None,
    date_order: DateOrder = None,
    as_json: AsJson = False,
) -> None:
    """Start every system that halted during an outage.

    It covers all tenants unless one is named, and emails the owners.
    """
    from inorder.cli.shared import views
    from inorder.cli.shared.times import Times

    outage = {"since": Times.of(timezone, date_order).past(since, "--since")}
    started = api.post("admin/restart-halted", outage)["data"]
    columns = {"tenant": "tenant", "started": "id", "name": "name"}
    views.show_list(started, columns, as_json, "No system has halted since then.")

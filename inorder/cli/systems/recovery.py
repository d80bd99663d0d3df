"""`inorder systems`: finding out what happened to a system, and getting it unstuck."""

from itertools import islice
from typing import Annotated, Literal

import typer

from base.errors import Conflict, Invalid
from inorder.cli.shared.options import (
    Api,
    AsJson,
    DateOrder,
    Limit,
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
    """Pass over the event that blocks a system, and park it."""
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
        str, typer.Argument(metavar="POINT", help="beginning, end, a position or a time.")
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
    line = f"The cursor was {found['cursor']} and is {moved['cursor']}, a lag of {moved['lag']:,}."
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
    answer = api.post(f"{names.path_of(found)}/{'parked/' if parked else ''}replay", which)
    line = f"Queued {counted(answer['queued'], 'replay')}."
    views.report(answer, as_json, line, *views.how_to_start(api, found))


@commands.command()
@remote
def attempts(
    api: Api,
    system: System,
    outcome: Annotated[
        Literal["accepted", "failed"] | None, typer.Option(help="Only these.")
    ] = None,
    event: Annotated[str | None, typer.Option(metavar="ID", help="Only for this event.")] = None,
    webhook: OneWebhook = None,
    limit: Limit = 20,
    as_json: AsJson = False,
) -> None:
    """List the requests that were sent, newest first."""
    from inorder.cli.shared import names, views

    found = names.find_system(api, system)
    filters = {"outcome": outcome, "eventId": event, "webhookId": names.webhook_id(found, webhook)}
    items = islice(api.listed(f"{names.path_of(found)}/attempts", **filters), limit)
    views.show_list(items, views.ATTEMPT_COLUMNS, as_json, "No attempts.")


@commands.command()
@remote
def parked(api: Api, system: System, limit: Limit = 100, as_json: AsJson = False) -> None:
    """List the events that were parked or skipped."""
    from inorder.cli.shared import names, views

    items = api.listed(f"{names.path_of(names.find_system(api, system))}/parked")
    views.show_list(islice(items, limit), views.PARKED_COLUMNS, as_json, "Nothing is parked.")


@commands.command()
@remote
def history(api: Api, system: System, limit: Limit = 20, as_json: AsJson = False) -> None:
    """List who or what changed a system, newest first."""
    from inorder.cli.shared import names, views

    items = api.listed(f"{names.path_of(names.find_system(api, system))}/history")
    views.show_list(islice(items, limit), views.HISTORY_COLUMNS, as_json, "No history.")


@commands.command()
@remote
def restart_halted(
    api: Api,
    since: Annotated[str, typer.Option(metavar="TIME", help="When the outage began.")],
    timezone: Timezone = None,
    date_order: DateOrder = None,
    as_json: AsJson = False,
) -> None:
    """Start every system that halted during an outage.

    It covers all tenants unless one is named, and emails the owners.
    """
    from inorder.cli.shared import views
    from inorder.cli.shared.times import Times

    outage = {"since": Times.of(timezone, date_order).read(since, "--since")}
    started = api.post("admin/restart-halted", outage)["data"]
    columns = {"tenant": "tenant", "started": "id", "name": "name"}
    views.show_list(started, columns, as_json, "No system has halted since then.")

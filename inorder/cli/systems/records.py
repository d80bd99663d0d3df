"""The commands that show what has happened to a system."""

from itertools import islice
from typing import Annotated, Literal

import typer

from inorder.cli.shared.options import Api, AsJson, Limit, OneWebhook, System, remote

commands = typer.Typer()


@commands.command()
@remote
def lanes(api: Api, system: System, as_json: AsJson = False) -> None:
    """List each lane's cursor, pending events and failure."""
    from inorder.cli.shared import names, views
    from inorder.cli.shared.terminal import note
    from inorder.cli.systems.views import LANE_COLUMNS

    result = api.get(f"{names.path_of(names.find_system(api, system))}/lanes")
    views.show_list(result["data"], LANE_COLUMNS, as_json, "There are no lanes.")
    if result["changing"]:
        note("The lanes were changed. The new ones begin when the old ones have finished.")


@commands.command()
@remote
def attempts(
    api: Api,
    system: System,
    outcome: Annotated[
        Literal["accepted", "failed"] | None, typer.Option(help="Only those with this outcome.")
    ] = None,
    event: Annotated[str | None, typer.Option(metavar="ID", help="Only for this event.")] = None,
    webhook: OneWebhook = None,
    limit: Limit = 20,
    as_json: AsJson = False,
) -> None:
    """List the requests that were sent, newest first."""
    from inorder.cli.shared import names, views
    from inorder.cli.systems.attempts import attempt_columns

    found = names.find_system(api, system)
    filters = {"outcome": outcome, "eventId": event, "webhookId": names.webhook_id(found, webhook)}
    items = islice(api.listed(f"{names.path_of(found)}/attempts", **filters), limit)
    views.show_list(items, attempt_columns(found), as_json, "There are no attempts.")


@commands.command()
@remote
def attempt(
    api: Api,
    system: System,
    id: Annotated[
        str | None, typer.Argument(metavar="ATTEMPT", help="Its id. Default: the latest one.")
    ] = None,
    curl: Annotated[bool, typer.Option("--curl", help="Print only the curl command.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show one request, its response, and a curl command that repeats it."""
    from inorder.cli.shared import names
    from inorder.cli.shared.terminal import print_json
    from inorder.cli.systems import attempts

    found = names.find_system(api, system)
    details = attempts.find_attempt(api, found, id)
    if as_json:
        print_json(details)
    elif curl:
        attempts.show_curl(details)
    else:
        attempts.show_attempt(found, details)


@commands.command()
@remote
def parked(api: Api, system: System, limit: Limit = 100, as_json: AsJson = False) -> None:
    """List the events that were parked or skipped."""
    from inorder.cli.shared import names, views
    from inorder.cli.systems.views import PARKED_COLUMNS

    items = api.listed(f"{names.path_of(names.find_system(api, system))}/parked")
    views.show_list(islice(items, limit), PARKED_COLUMNS, as_json, "Nothing is parked.")


@commands.command()
@remote
def history(api: Api, system: System, limit: Limit = 20, as_json: AsJson = False) -> None:
    """List the changes to a system, and who made them, newest first."""
    from inorder.cli.shared import names, views
    from inorder.cli.systems.views import HISTORY_COLUMNS

    items = api.listed(f"{names.path_of(names.find_system(api, system))}/history")
    views.show_list(islice(items, limit), HISTORY_COLUMNS, as_json, "There is no history.")

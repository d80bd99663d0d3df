"""The commands that set systems up, and start and stop them."""

from typing import Annotated, Literal

import typer

from base.errors import Invalid, shown
from inorder.cli.shared.options import (
    Api,
    AsJson,
    System,
    Yes,
    confirm,
    confirm_on_terminal,
    remote,
)
from inorder.cli.systems import records, recovery
from inorder.cli.systems.flags import SystemFlags

commands = typer.Typer()

_OWNER = typer.Option("--owner-email", "--owner", metavar="ADDRESS", help="Where alerts go.")


@commands.command("list")
@remote
def list_systems(
    api: Api,
    state: Annotated[
        Literal["running", "stopped", "halted"] | None,
        typer.Option(help="Only those in this state."),
    ] = None,
    search: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Part of a name or an owner's address.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the systems."""
    from inorder.cli.shared import views
    from inorder.cli.systems.views import SYSTEM_COLUMNS

    creating = views.command(api, "systems", "create", "NAME", "--owner-email", "ADDRESS")
    empty = "No system matches." if state or search else f"No systems yet. Create one: {creating}"
    systems = api.listed("systems", state=state, search=search)
    views.show_list(systems, SYSTEM_COLUMNS, as_json, empty)


@commands.command()
@remote
def create(
    api: Api,
    name: Annotated[str, typer.Argument(metavar="NAME", help="Such as crm.")],
    owner_email: Annotated[str, _OWNER],
    flags: SystemFlags,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Create a system. It is stopped at first."""
    from inorder.cli.shared import views
    from inorder.cli.shared.lanes import warn_of_lanes

    fields = flags.fields({})
    shared = _check_name(api, name, "Create another one?", yes)
    if fields.get("lanes", 1) > 1:
        warn_of_lanes(name)
    system = api.post("systems", {"name": name, "ownerEmail": owner_email, **fields})
    word = system["id"] if shared or name.startswith("-") else name
    topic = (system["scope"] or {}).get("topic", "*")
    views.report(
        system,
        as_json,
        f"Created {name} ({system['id']}). It is stopped. Next:",
        f"  {views.command(api, 'webhooks', 'create', word, 'URL', '--topic', topic)}",
        f"  {views.command(api, 'systems', 'start', word)}",
    )


@commands.command()
@remote
def status(api: Api, system: System, as_json: AsJson = False) -> None:
    """Show a system's state, progress and settings."""
    from inorder.cli.shared import names, terminal
    from inorder.cli.systems.views import show_system

    found = names.find_system(api, system)
    if as_json:
        terminal.print_json(found)
    else:
        show_system(api, found)


commands.command("get", hidden=True)(status)


@commands.command()
@remote
def start(
    api: Api,
    system: System,
    wait: Annotated[
        bool, typer.Option("--wait", help="Wait until it has caught up. Fail if it halts.")
    ] = False,
    timeout: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Wait no longer than this.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Start a system, or resume it at its failed event."""
    from inorder.cli.shared import durations, names, views
    from inorder.cli.systems.waiting import wait_until_caught_up

    limit = None if timeout is None else durations.seconds(timeout, "--timeout")
    if limit is not None and limit < 0:
        raise Invalid("--timeout must be at least 0.")
    found = api.post(f"{names.path_of(names.find_system(api, system))}/start")
    outcome = f"is running, with a lag of {found['lag']:,}"
    if wait or limit is not None:
        found = wait_until_caught_up(api, found, limit)
        outcome = f"has caught up, to position {found['cursor']}"
    views.report(found, as_json, f"{found['name']} {outcome}.")


@commands.command()
@remote
def stop(
    api: Api,
    system: System,
    notify: Annotated[bool, typer.Option("--notify", help="Email the owner, as a drill.")] = False,
    as_json: AsJson = False,
) -> None:
    """Stop a system. Its events are kept."""
    from inorder.cli.shared import names, views

    found = api.post(f"{names.path_of(names.find_system(api, system))}/stop", {"notify": notify})
    views.report(found, as_json, f"{found['name']} is stopped at position {found['cursor']}.")


@commands.command()
@remote
def update(
    api: Api,
    system: System,
    *,
    name: Annotated[str | None, typer.Option(metavar="TEXT", help="A new name.")] = None,
    owner_email: Annotated[str | None, _OWNER] = None,
    flags: SystemFlags,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Change a system's name, owner or settings."""
    from inorder.cli.shared import names, views
    from inorder.cli.shared.api import given
    from inorder.cli.shared.lanes import warn_of_lanes

    found = names.find_system(api, system)
    if not (changes := given(name=name, ownerEmail=owner_email) | flags.fields(found)):
        raise Invalid("There is nothing to change. --help lists the flags.")
    if name and name != found["name"]:
        _check_name(api, name, "Give this one the same name?", yes)
    if found["lanes"] == 1 < changes.get("lanes", 1):
        warn_of_lanes(found["name"])
        confirm_on_terminal("Turn lanes on?", yes)
    found = api.patch(names.path_of(found), changes)
    views.report(found, as_json, f"Changed {', '.join(changes)} of {found['name']}.")


@commands.command()
@remote
def link(
    api: Api,
    system: System,
    expires_in: Annotated[
        str, typer.Option(metavar="DURATION", help="How long the link works, up to 7d.")
    ] = "1h",
    as_json: AsJson = False,
) -> None:
    """Create a link that signs a system's owner in to the console.

    It works once. Whoever has it can act as the owner, so send it only to them.
    """
    from inorder.cli.shared import durations, names, views
    from inorder.cli.shared.terminal import note

    body = {"expiresInSeconds": durations.seconds(expires_in, "--expires-in")}
    created = api.post(f"{names.path_of(names.find_system(api, system))}/links", body)
    views.report(created, as_json, created["url"])
    note(f"The link works once, until {views.when(created['expiresAt'])}.")


@commands.command()
@remote
def delete(api: Api, system: System, yes: Yes = False, as_json: AsJson = False) -> None:
    """Delete a system, with its webhooks and cursor."""
    from inorder.cli.shared import names, views

    found = names.find_system(api, system)
    confirm(f"Delete {found['name']} ({found['id']}), with a lag of {found['lag']:,}?", yes)
    api.delete(names.path_of(found))
    views.report(found, as_json, f"Deleted {found['name']} ({found['id']}).")


commands.add_typer(recovery.commands)
commands.add_typer(records.commands)


def _check_name(api: Api, name: str, question: str, yes: bool) -> bool:
    """Returns whether a system has this name already. If so, it asks first on a terminal."""
    from inorder.cli.shared.terminal import warn

    others = api.get("systems", name=name, limit=1)["data"] if name else []
    for other in others:
        warn(
            f"A system named {shown(name)} already exists ({other['id']}). "
            "Commands need an id for systems that share a name."
        )
        confirm_on_terminal(question, yes)
    return bool(others)

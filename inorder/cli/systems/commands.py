"""`inorder systems`: setting systems up, and starting and stopping them."""

from typing import Annotated, Any, Literal

import typer

from base.errors import Invalid
from inorder.cli.shared.options import Api, AsJson, System, Yes, confirm, number_or_none, remote
from inorder.cli.systems import recovery

commands = typer.Typer()

_OWNER = typer.Option("--owner-email", "--owner", metavar="ADDRESS", help="Where alerts go.")
Retry = Annotated[
    str | None, typer.Option(metavar="1,4,16|none", help="Seconds before each retry.")
]
RetryOn = Annotated[
    Literal["transient", "any"] | None, typer.Option(help="Which failures are retried.")
]
Timeout = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="The deadline of each request.")
]
OnFailure = Annotated[
    Literal["halt", "park"] | None, typer.Option(help="What a final failure leads to.")
]
HaltAfter = Annotated[
    str | None, typer.Option(metavar="N|none", help="Halt after N events parked in a row.")
]
AutoRestart = Annotated[
    str | None, typer.Option(metavar="SECONDS|none", help="How often to try again when halted.")
]
Batch = Annotated[str | None, typer.Option(metavar="N|none", help="Up to N events in a request.")]
MaxRate = Annotated[str | None, typer.Option(metavar="N|none", help="The most requests a second.")]


@commands.command("list")
@remote
def list_systems(
    api: Api,
    state: Annotated[
        Literal["running", "stopped", "halted"] | None, typer.Option(help="Only these.")
    ] = None,
    search: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Part of a name or an owner's address.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the systems."""
    from inorder.cli.shared import views

    creating = views.command(api, "systems", "create", "NAME", "--owner-email", "ADDRESS")
    empty = "No system matches." if state or search else f"No systems yet. Create one: {creating}"
    systems = api.listed("systems", state=state, search=search)
    views.show_list(systems, views.SYSTEM_COLUMNS, as_json, empty)


@commands.command()
@remote
def create(
    api: Api,
    name: Annotated[str, typer.Argument(metavar="NAME", help="Such as crm.")],
    owner_email: Annotated[str, _OWNER],
    retry: Retry = None,
    retry_on: RetryOn = None,
    timeout: Timeout = None,
    on_failure: OnFailure = None,
    halt_after: HaltAfter = None,
    auto_restart: AutoRestart = None,
    batch: Batch = None,
    max_rate: MaxRate = None,
    as_json: AsJson = False,
) -> None:
    """Create a system. It starts out stopped."""
    from inorder.cli.shared import views
    from inorder.cli.shared.terminal import note

    policy = _policy(
        retry, retry_on, timeout, on_failure, halt_after, auto_restart, batch, max_rate
    )
    system = api.post("systems", {"name": name, "ownerEmail": owner_email, **policy})
    if shared := len(api.get("systems", name=name, limit=2)["data"]) > 1:
        note("Another system has this name too, so both now go by their ids.")
    word = system["id"] if shared or name.startswith("-") else name
    views.report(
        system,
        as_json,
        f"Created {name} ({system['id']}). It is stopped. Next:",
        f"  {views.command(api, 'webhooks', 'create', word, 'URL', '--topic', '*')}",
        f"  {views.command(api, 'systems', 'start', word)}",
    )


@commands.command()
@remote
def status(api: Api, system: System, as_json: AsJson = False) -> None:
    """Show how far a system has come, and what stops it."""
    from inorder.cli.shared import names, terminal, views

    found = names.find_system(api, system)
    if as_json:
        terminal.print_json(found)
    else:
        views.show_system(api, found)


@commands.command()
@remote
def start(
    api: Api,
    system: System,
    wait: Annotated[
        bool, typer.Option("--wait", help="Wait until it has caught up; fail if it halts.")
    ] = False,
    timeout: Annotated[
        float | None, typer.Option(min=0, metavar="SECONDS", help="Wait no longer than this.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Start a system, or resume it at its failed event."""
    from inorder.cli.shared import names, views
    from inorder.cli.systems.catching_up import wait_until_caught_up

    found = api.post(f"{names.path_of(names.find_system(api, system))}/start")
    outcome = f"is running, with a lag of {found['lag']:,}"
    if wait or timeout is not None:
        found = wait_until_caught_up(api, found, timeout)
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
    name: Annotated[str | None, typer.Option(metavar="TEXT", help="A new name.")] = None,
    owner_email: Annotated[str | None, _OWNER] = None,
    retry: Retry = None,
    retry_on: RetryOn = None,
    timeout: Timeout = None,
    on_failure: OnFailure = None,
    halt_after: HaltAfter = None,
    auto_restart: AutoRestart = None,
    batch: Batch = None,
    max_rate: MaxRate = None,
    as_json: AsJson = False,
) -> None:
    """Change a system's name, owner or policy."""
    from inorder.cli.shared import names, views
    from inorder.cli.shared.api import given

    policy = _policy(
        retry, retry_on, timeout, on_failure, halt_after, auto_restart, batch, max_rate
    )
    if not (changes := given(name=name, ownerEmail=owner_email) | policy):
        raise Invalid("Nothing to change. --help lists the flags.")
    found = names.find_system(api, system)
    if changes.get("batch"):  # The API replaces it whole.
        changes["batch"] = (found["batch"] or {}) | changes["batch"]
    found = api.patch(names.path_of(found), changes)
    views.report(found, as_json, f"Changed {', '.join(changes)} of {found['name']}.")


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


def _policy(
    retry: str | None,
    retry_on: str | None,
    timeout: float | None,
    on_failure: str | None,
    halt_after: str | None,
    auto_restart: str | None,
    batch: str | None,
    max_rate: str | None,
) -> dict[str, Any]:
    from inorder.cli.shared.api import given

    policy = given(timeoutSeconds=timeout, onFailure=on_failure)
    if retry is not None or retry_on:
        waits = (
            None
            if retry is None
            else [number_or_none(each, "--retry") for each in retry.split(",")]
        )
        policy["retry"] = given(schedule=[] if waits == [None] else waits, on=retry_on)
    for name, flag, text in (
        ("haltAfter", "--halt-after", halt_after),
        ("autoRestartSeconds", "--auto-restart", auto_restart),
        ("maxRequestsPerSecond", "--max-rate", max_rate),
        ("batch", "--batch", batch),
    ):
        if text is not None:
            policy[name] = number_or_none(text, flag)
    if policy.get("batch") is not None:
        policy["batch"] = {"maxEvents": policy["batch"]}
    return policy

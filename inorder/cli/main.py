"""The entry point."""

import os
import sys
from typing import Annotated

import typer

from base.errors import InorderError
from inorder.cli import admin, config, demo, events, server, webhooks
from inorder.cli.shared.options import Server, Tenant
from inorder.cli.systems import commands as systems

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    # Rich would double the time that `--help` takes.
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.add_typer(server.commands)
app.add_typer(demo.commands)
app.add_typer(events.commands)
app.add_typer(config.commands)
for name, group, summary in (
    ("systems", systems.commands, "Create, start, inspect and mend systems."),
    ("webhooks", webhooks.commands, "Add, change and test a system's webhooks."),
    ("keys", admin.keys, "Create and revoke API keys."),
    ("tenants", admin.tenants, "Create tenants, and set their retention."),
):
    app.add_typer(group, name=name, help=summary, no_args_is_help=True)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"inorder {version('inorder')}")
        raise typer.Exit


@app.callback()
def _root(
    tenant: Tenant = None,
    server: Server = None,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Pushes events to webhooks strictly in order.

    Beside a local `make run` or `inorder serve`, the commands need no settings. Elsewhere, set
    INORDER_URL and INORDER_API_KEY.
    """


def _fill_closed_streams() -> None:
    """Or a socket would get the number of a standard stream, and libuv aborts on closing it.

    Opened for writing only, so that a closed input still cannot be read.
    """
    while (number := os.open(os.devnull, os.O_WRONLY)) <= 2:
        os.set_inheritable(number, True)
    os.close(number)
    sys.stdout = sys.stdout or os.fdopen(1, "w", closefd=False)
    sys.stderr = sys.stderr or os.fdopen(2, "w", closefd=False)


def main() -> None:
    _fill_closed_streams()
    try:
        app(prog_name="inorder")
    except InorderError as error:
        from inorder.cli.shared.errors import exit_code
        from inorder.cli.shared.terminal import note

        note("inorder:", error.detail)
        sys.exit(exit_code(error))

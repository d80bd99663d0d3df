"""The entry point."""

import os
import sys
from typing import Annotated

import typer

from base.errors import InorderError
from inorder.cli import demo, doctor, keys, server, tenants
from inorder.cli.apply.command import apply
from inorder.cli.events import commands as events
from inorder.cli.export.command import export
from inorder.cli.help import Group
from inorder.cli.listen.command import listen
from inorder.cli.publish.command import publish
from inorder.cli.shared.options import Server, Tenant
from inorder.cli.systems import commands as systems
from inorder.cli.tail.command import tail
from inorder.cli.webhooks import commands as webhooks

app = typer.Typer(
    cls=Group,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    # Rich would double the time that `--help` takes.
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="For the details of a command, run `inorder help COMMAND`.",
)
app.add_typer(server.commands)
# Added to `app` itself, these would be listed ahead of `serve`.
_single = typer.Typer()
for command in (doctor.doctor, demo.demo, publish, tail, listen, apply, export):
    _single.command()(command)
app.add_typer(_single)
for name, group, summary in (
    ("systems", systems.commands, "Create, start, inspect and recover systems."),
    ("webhooks", webhooks.commands, "Add, change and test a system's webhooks."),
    ("events", events.commands, "Find events, see where they went, and erase them."),
    ("keys", keys.commands, "Create and revoke API keys."),
    ("tenants", tenants.commands, "Create tenants, and set their retention and limits."),
):
    app.add_typer(group, name=name, cls=Group, help=summary, no_args_is_help=True)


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

    In the folder where `inorder serve` or `make run` is running, the commands need no settings.
    Elsewhere, set INORDER_URL and INORDER_API_KEY.
    """


def _fill_closed_streams() -> None:
    """Opens the null device in place of each standard stream that is closed.

    Otherwise a socket would get that number, and libuv aborts when it closes such a socket. The
    device is opened for writing only, so that a closed input still cannot be read.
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

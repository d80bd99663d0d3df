"""The entry point."""

import sys

import typer

from inorder.cli import server
from streams.errors import InorderError

app = typer.Typer(
    help="Pushes events to webhooks strictly in order.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
app.add_typer(server.commands)


def main() -> None:
    try:
        app(prog_name="inorder")
    except InorderError as error:
        sys.exit(f"inorder: {error.detail}")

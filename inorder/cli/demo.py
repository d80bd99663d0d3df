"""`inorder demo`."""

from typing import Annotated

import typer


def demo(
    stay: Annotated[
        bool, typer.Option("--stay", help="Keep running with live traffic, to try the console.")
    ] = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The console's port.", show_default="a free one")
    ] = 0,
) -> None:
    """Watch a system deliver, halt and catch up.

    It runs on a temporary database, reads no settings and leaves nothing behind.
    """
    from inorder.demo.run import run_demo

    raise typer.Exit(run_demo(stay=stay, port=port))

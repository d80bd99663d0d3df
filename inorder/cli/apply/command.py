"""The arguments and flags of `inorder apply`."""

import sys
from typing import Annotated

import typer

from inorder.cli.shared.options import (
    Api,
    AsJson,
    DateOrder,
    Encoding,
    Timezone,
    Yes,
    confirm_on_terminal,
    remote,
)


@remote
def apply(
    api: Api,
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="TOML, YAML or JSON. Use - for standard input.")
    ],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only show what would change.")
    ] = False,
    prune: Annotated[
        bool,
        typer.Option("--prune", help="Delete the systems and webhooks that are not in the file."),
    ] = False,
    show_secrets: Annotated[
        bool,
        typer.Option("--show-secrets", help="Print generated secrets even into a pipe or file."),
    ] = False,
    yes: Yes = False,
    encoding: Encoding = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    as_json: AsJson = False,
) -> None:
    """Make systems and webhooks match a file.

    It never moves a cursor, and never starts or stops a system that exists.
    """
    from inorder.cli.apply.applying import Applying
    from inorder.cli.apply.manifest import read_manifest
    from inorder.cli.apply.plan import plan
    from inorder.cli.shared.lanes import warn_of_lanes
    from inorder.cli.shared.text import open_source
    from inorder.cli.shared.times import Times

    with open_source(file, encoding) as source:
        wanted = read_manifest(source, Times.of(timezone, date_order))
    groups = plan(api, wanted, prune=prune)
    for step in (step for steps in groups for step in steps if step.turns_lanes_on):
        warn_of_lanes(step.system)
        if step.action == "update" and not dry_run:
            confirm_on_terminal(f"Turn lanes on for {step.system}?", yes)
    Applying(api, dry_run, show_secrets or sys.stdout.isatty(), as_json).perform(groups)

"""`inorder apply`, `export` and `doctor`."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from base.errors import Invalid
from inorder.cli.server import DataDirOption
from inorder.cli.shared.options import Api, AsJson, DateOrder, Encoding, Timezone, remote

commands = typer.Typer()


@commands.command()
@remote
def apply(
    api: Api,
    file: Annotated[str, typer.Argument(metavar="FILE", help="TOML or YAML; - for a pipe.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show the difference.")] = False,
    prune: Annotated[
        bool, typer.Option("--prune", help="Delete the systems and webhooks that it lacks.")
    ] = False,
    show_secrets: Annotated[
        bool, typer.Option("--show-secrets", help="Print generated secrets even into a pipe.")
    ] = False,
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
    from inorder.cli.shared.text import open_source
    from inorder.cli.shared.times import Times

    with open_source(file, encoding) as source:
        wanted = read_manifest(source, Times.of(timezone, date_order))
    applying = Applying(api, dry_run, show_secrets or sys.stdout.isatty(), as_json)
    applying.perform(plan(api, wanted, prune=prune))


@commands.command()
@remote
def export(
    api: Api,
    file: Annotated[
        str | None, typer.Argument(metavar="FILE", help="Default: standard output.")
    ] = None,
    format: Annotated[
        Literal["toml", "yaml", "json"] | None,
        typer.Option(help="Default: by the file's name, or else toml."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write a file for `apply`, without secrets."""
    from inorder.cli.apply.documents import format_of, write_document
    from inorder.cli.apply.exporting import exported
    from inorder.cli.shared.terminal import counted, note, print_document

    document = exported(api)
    text = write_document(
        document, "json" if as_json else format or format_of(file or "") or "toml"
    )
    if file is None or file == "-":
        print_document(text)
        return
    try:
        Path(file).write_text(text, encoding="utf-8")
    except OSError as error:
        raise Invalid(f"Cannot write {file}: {error.strerror}.") from None
    note(f"Wrote {counted(len(document['systems']), 'system')} to {file}.")


@commands.command()
def doctor(
    send_to: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Send a real test email there.")
    ] = None,
    data_dir: DataDirOption = None,
    as_json: AsJson = False,
) -> None:
    """Check the database, the secret key and SMTP.

    Run it with the server's settings. It changes nothing.
    """
    from inorder.cli.shared.errors import Failed
    from inorder.cli.shared.terminal import counted
    from inorder.doctor.examine import examine
    from inorder.doctor.findings import show_findings

    findings = examine(data_dir, send_to)
    show_findings(findings, as_json)
    if failures := sum(finding.result == "fail" for finding in findings):
        raise Failed(f"{counted(failures, 'check')} failed.")

"""The arguments and flags of `inorder export`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from base.errors import Invalid
from inorder.cli.shared.options import Api, AsJson, remote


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
    from inorder.cli.export.exporting import exported
    from inorder.cli.shared.documents import format_of, write_document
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

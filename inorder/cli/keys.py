"""`inorder keys`, for operators."""

from typing import Annotated

import typer

from base.errors import Invalid
from inorder.cli.shared.options import Api, AsJson, Yes, comma_separated, confirm, remote

commands = typer.Typer()

_SCOPES = ("publish", "read", "manage", "erase")


@commands.command("list")
@remote
def list_keys(api: Api, as_json: AsJson = False) -> None:
    """List a tenant's keys."""
    from inorder.cli.shared import views

    columns: views.Columns = {
        "id": "id",
        "name": "name",
        "scopes": lambda key: ",".join(key["scopes"]),
        "created": lambda key: views.when(key["createdAt"]),
        "system": "systemId",
    }
    views.show_list(api.listed("keys"), columns, as_json, "This tenant has no keys.")


@commands.command("create")
@remote
def create_key(
    api: Api,
    name: Annotated[str, typer.Argument(metavar="NAME", help="Who or what will use it.")],
    scope: Annotated[
        list[str],
        typer.Option("--scope", "--scopes", metavar=",".join(_SCOPES), help="What it may do."),
    ],
    system: Annotated[
        str | None,
        typer.Option(metavar="NAME|ID", help="Limit it to this system, as its owner's key."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Create a key, and show it once."""
    from inorder.cli.shared import names, views

    scopes = comma_separated(scope)
    if not set(scopes) <= set(_SCOPES):
        raise Invalid(f"--scope takes one or more of these, with commas: {', '.join(_SCOPES)}.")
    bound = None if system is None else names.find_system(api, system)["id"]
    key = api.post("keys", {"name": name, "scopes": scopes, "systemId": bound})
    views.report(key, as_json, f"Created {name} ({key['id']}). It is shown only now:", key["key"])


@commands.command()
@remote
def revoke(
    api: Api,
    key: Annotated[str, typer.Argument(metavar="KEY", help="Its name or id.")],
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Revoke a key."""
    from inorder.cli.shared import names, views

    found = names.find_key(api, key)
    confirm(f"Revoke {found['name']} ({found['id']})?", yes)
    api.delete(f"keys/{found['id']}")
    views.report(found, as_json, f"Revoked {found['name']} ({found['id']}).")


commands.command("delete", hidden=True)(revoke)

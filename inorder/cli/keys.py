"""`inorder keys` and `inorder tenants`, for operators."""

from typing import Annotated

import typer

from base.errors import Invalid
from inorder.cli.shared.options import Api, AsJson, Yes, confirm, number_or_none, remote

keys = typer.Typer()
tenants = typer.Typer()

TenantId = Annotated[str, typer.Argument(metavar="ID", help="Such as acme.")]
Days = Annotated[
    str, typer.Option(metavar="DAYS|none", help="How long its events are kept; none is for ever.")
]


@keys.command("list")
@remote
def list_keys(api: Api, as_json: AsJson = False) -> None:
    """List a tenant's keys."""
    from inorder.cli.shared import views

    views.show_list(api.listed("keys"), views.KEY_COLUMNS, as_json, "This tenant has no keys.")


@keys.command("create")
@remote
def create_key(
    api: Api,
    name: Annotated[str, typer.Argument(metavar="NAME", help="Who or what will use it.")],
    scope: Annotated[
        list[str],
        typer.Option("--scope", "--scopes", metavar="publish,read,manage", help="What it may do."),
    ],
    system: Annotated[
        str | None, typer.Option(metavar="NAME|ID", help="Bind it to this system.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Create a key, and show it once."""
    from inorder.cli.shared import names, views

    scopes = [each.strip() for each in ",".join(scope).split(",")]
    if not set(scopes) <= {"publish", "read", "manage"}:
        raise Invalid("--scope takes publish, read or manage, or several with commas.")
    bound = None if system is None else names.find_system(api, system)["id"]
    key = api.post("keys", {"name": name, "scopes": scopes, "systemId": bound})
    views.report(key, as_json, f"Created {name} ({key['id']}). It is shown only now:", key["key"])


@keys.command()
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


keys.command("delete", hidden=True)(revoke)


@tenants.command("list")
@remote
def list_tenants(api: Api, as_json: AsJson = False) -> None:
    """List the tenants."""
    from inorder.cli.shared import views

    views.show_list(api.listed("tenants"), views.TENANT_COLUMNS, as_json, "No tenants.")


@tenants.command("create")
@remote
def create_tenant(
    api: Api, id: TenantId, retention_days: Days = "none", as_json: AsJson = False
) -> None:
    """Create a tenant."""
    from inorder.cli.shared import views

    tenant = api.post("tenants", {"id": id, **_retention(retention_days)})
    views.report(tenant, as_json, f"Created {id}. Act on it with --tenant {id}.")


@tenants.command("update")
@remote
def update_tenant(api: Api, id: TenantId, retention_days: Days, as_json: AsJson = False) -> None:
    """Change how long a tenant's events are kept."""
    from inorder.cli.shared import views
    from inorder.cli.shared.api import segment

    tenant = api.patch(f"tenants/{segment(id)}", _retention(retention_days))
    views.report(tenant, as_json, f"Retention of {id}: {views.retention(tenant)}.")


def _retention(days: str) -> dict[str, float | None]:
    return {"retentionDays": number_or_none(days, "--retention-days")}

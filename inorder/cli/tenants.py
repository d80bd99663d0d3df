"""`inorder tenants`, for operators."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

from base.errors import Invalid
from inorder.cli.shared.options import Api, AsJson, Yes, confirm, number_or_none, remote
from inorder.cli.shared.terminal import counted, print_facts, print_json, say

commands = typer.Typer()

TenantId = Annotated[str, typer.Argument(metavar="ID", help="Such as acme.")]


@dataclass
class TenantFlags:
    retention_days: Annotated[
        str | None,
        typer.Option(metavar="DAYS|none", help="How long to keep events. none keeps them forever."),
    ] = None
    events_per_second: Annotated[
        str | None, typer.Option(metavar="N|none", help="The limit on its rate of publishing.")
    ] = None
    max_systems: Annotated[
        str | None, typer.Option(metavar="N|none", help="The limit on its number of systems.")
    ] = None

    def fields(self) -> dict[str, Any]:
        """Those that were given, as the API takes them."""
        fields: dict[str, Any] = {}
        if self.retention_days is not None:
            fields["retentionDays"] = number_or_none(self.retention_days, "--retention-days")
        for name, flag, text in (
            ("eventsPerSecond", "--events-per-second", self.events_per_second),
            ("systems", "--max-systems", self.max_systems),
        ):
            if text is not None:
                fields.setdefault("limits", {})[name] = number_or_none(text, flag)
        return fields


@commands.command("list")
@remote
def list_tenants(api: Api, as_json: AsJson = False) -> None:
    """List the tenants."""
    from inorder.cli.shared import views

    columns: views.Columns = {
        "id": "id",
        "head": "head",
        "retention": _retention,
        "pruned through": "prunedThrough",
        "held back by": _held_back_by,
        "gaps": lambda tenant: len(tenant["gaps"]),
        "limits": _limits,
    }
    views.show_list(api.listed("tenants"), columns, as_json, "There are no tenants.")


@commands.command()
@remote
def get(api: Api, id: TenantId, as_json: AsJson = False) -> None:
    """Show a tenant's retention, limits and gaps."""
    from inorder.cli.shared import views

    tenant = api.get(_path(id))
    if as_json:
        print_json(tenant)
        return
    print_facts(
        {
            "Tenant": tenant["id"],
            "Head": tenant["head"],
            "Retention": _retention(tenant),
            "Pruned through": tenant["prunedThrough"] or None,
            "Held back by": _held_back_by(tenant),
            "Limits": _limits(tenant),
        }
    )
    if tenant["gaps"]:
        say()
        say("The log skipped these positions after a failover or a restore:")
        columns: views.Columns = {
            "at": lambda gap: views.when(gap["at"]),
            "after": "after",
            "next": "next",
            "cause": "cause",
        }
        views.show_list(tenant["gaps"], columns, False, "")


@commands.command()
@remote
def create(api: Api, id: TenantId, flags: TenantFlags, as_json: AsJson = False) -> None:
    """Create a tenant."""
    from inorder.cli.shared import views

    tenant = api.post("tenants", {"id": id, **flags.fields()})
    views.report(tenant, as_json, f"Created {id}. To act on it, add --tenant {id} to a command.")


@commands.command()
@remote
def update(api: Api, id: TenantId, flags: TenantFlags, as_json: AsJson = False) -> None:
    """Change a tenant's retention or limits."""
    from inorder.cli.shared import views

    if not (changes := flags.fields()):
        raise Invalid("There is nothing to change. --help lists the flags.")
    tenant = api.patch(_path(id), changes)
    summary = f"Retention of {id}: {_retention(tenant)}. Limits: {_limits(tenant)}."
    views.report(tenant, as_json, summary)


@commands.command()
@remote
def delete(api: Api, id: TenantId, yes: Yes = False, as_json: AsJson = False) -> None:
    """Delete a tenant, with all its events, systems and keys."""
    from inorder.cli.shared import views

    tenant = api.get(_path(id))
    confirm(f"Delete the tenant {id}, with all its events, systems and keys?", yes)
    api.delete(_path(id))
    views.report(tenant, as_json, f"Deleted {id}. The server removes its data in small steps.")


def _path(id: str) -> str:
    from inorder.cli.shared.api import segment

    return f"tenants/{segment(id)}"


def _retention(tenant: dict[str, Any]) -> str:
    return counted(tenant["retentionDays"], "day") if tenant["retentionDays"] else "forever"


def _held_back_by(tenant: dict[str, Any]) -> str | None:
    return (tenant["retentionHeldBy"] or {}).get("name")


def _limits(tenant: dict[str, Any]) -> str:
    rate, systems = tenant["limits"]["eventsPerSecond"], tenant["limits"]["systems"]
    limits = [] if rate is None else [f"{rate:,.10g} events/s"]
    limits += [] if systems is None else [counted(systems, "system")]
    return ", ".join(limits) or "none"

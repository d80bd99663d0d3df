"""The arguments and flags that several commands share."""

import dataclasses
import inspect
import os
import re
import signal
import sys
from collections.abc import Callable
from functools import update_wrapper
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias

import typer

from base.errors import InorderError, Invalid, shown
from inorder.cli.shared.flags import name_flag

if TYPE_CHECKING:
    from inorder.cli.shared import api

    Api: TypeAlias = api.Api
else:
    Api = Any  # `--help` must not wait for the client to load.


def connect(url: str | None, tenant: str | None) -> Api:
    from inorder.cli.shared import api
    from inorder.cli.shared.endpoint import find_endpoint

    return api.Api(find_endpoint(url, tenant))


def _system_names(context: typer.Context, incomplete: str) -> list[str]:
    given = context.find_root().params | {k: v for k, v in context.params.items() if v}
    try:
        found = connect(given.get("server"), given.get("tenant")).listed(
            "systems", search=incomplete
        )
        # A shell would interpret some characters of a name, so such a system is offered by id.
        words = [s["name"] if _plain(s["name"]) else s["id"] for s in islice(found, 200)]
    except InorderError:
        return []
    return [word for word in words if word.startswith(incomplete)]


def _plain(name: str) -> bool:
    return all(character.isalnum() or character in "._-" for character in name)


def not_empty(text: str | None) -> str | None:
    """A script's unset variable must not quietly select the default."""
    if text is not None and not text.strip():
        raise typer.BadParameter("It is empty. Check the variable that should hold it.")
    return text


def clamped(number: int | None) -> int | None:
    """A count that is too large for `islice` means everything."""
    return number and min(number, sys.maxsize)


POINT_HELP = "now, beginning, a position, a time, or a duration such as 1h for an hour ago."

Server = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        callback=not_empty,
        help="The server. Default: INORDER_URL, or the local one.",
    ),
]
Tenant = Annotated[
    str | None,
    typer.Option(
        metavar="ID", callback=not_empty, help="The tenant to act on. Default: INORDER_TENANT."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")]
Limit = Annotated[
    int,
    typer.Option("--limit", "-n", min=1, metavar="N", callback=clamped, help="Show at most N."),
]
System = Annotated[
    str, typer.Argument(metavar="SYSTEM", help="Its name or id.", autocompletion=_system_names)
]
OneWebhook = Annotated[
    str | None, typer.Option("--webhook", metavar="ID|URL", help="Only this webhook.")
]
SecretEnv = Annotated[
    str | None, typer.Option(metavar="NAME", help="The variable that holds the signing secret.")
]
StartFrom = Annotated[str, typer.Option("--from", metavar="POINT", help=POINT_HELP)]
Count = Annotated[
    int | None, typer.Option(min=1, metavar="N", callback=clamped, help="Exit after N events.")
]
Topic = Annotated[
    str | None,
    typer.Argument(metavar="TOPIC", help="Such as user, or 'user/mfa.*'. Default: every event."),
]
TopicOption = Annotated[
    str | None, typer.Option("--topic", metavar="TOPIC", help="The same as the argument TOPIC.")
]
Timezone = Annotated[
    str | None,
    typer.Option(metavar="ZONE", help="For times without a zone: UTC, Europe/Paris, +02:00."),
]
DateOrder = Annotated[
    Literal["dmy", "mdy"] | None, typer.Option(help="How to read a date such as 01/02/2026.")
]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="For a file that is not Unicode, such as cp1252.")
]


def remote(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command `--server` and `--tenant`, and a client as its first argument.

    A parameter whose type is a dataclass stands for that class's fields, so that several commands
    can share a group of flags.
    """
    _, *own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        each.name: each.annotation for each in own if dataclasses.is_dataclass(each.annotation)
    }

    def run(
        context: typer.Context, *, tenant: Tenant = None, server: Server = None, **flags: Any
    ) -> None:
        # These signals clean up and report as Ctrl-C does, unless `nohup` has disabled them.
        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, signal.default_int_handler)
        for name, group in groups.items():
            flags[name] = group(*(flags.pop(each.name) for each in dataclasses.fields(group)))
        before = context.find_root().params
        try:
            command(connect(server or before["server"], tenant or before["tenant"]), **flags)
        except Invalid as error:
            name_flag(error, [flag for each in context.command.params for flag in each.opts])
            raise

    context, *shared, _ = inspect.signature(run).parameters.values()
    parameters = [context]
    for each in own:
        group = groups.get(each.name)
        members = inspect.signature(group).parameters.values() if group else [each]
        parameters += [member.replace(kind=each.KEYWORD_ONLY) for member in members]
    parameters += shared
    update_wrapper(run, command)
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def one_topic(argument: str | None, option: str | None) -> str:
    if argument is not None and option is not None:
        raise Invalid("Give the topic either as an argument or with --topic, not both.")
    return next((each for each in (argument, option) if each is not None), "*")


def comma_separated(texts: list[str]) -> list[str]:
    """The values of a flag that may be repeated, or hold several values with commas."""
    return [each.strip() for each in ",".join(texts).split(",")]


def pairs(texts: list[str] | None, flag: str) -> list[tuple[str, str]]:
    if not all("=" in text for text in texts or []):
        raise Invalid(f"{flag} needs a name, `=` and a value.")
    return [(name, value) for name, _, value in (text.partition("=") for text in texts or [])]


def mapping(texts: list[str] | None, flag: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, value in pairs(texts, flag):
        if found.setdefault(name, value) != value:
            raise Invalid(f"{flag} gives {shown(name)} two values. Keep one.")
    return found


def match_of(texts: list[str] | None, flag: str) -> dict[str, list[str]]:
    """For each attribute, the values that pass."""
    values: dict[str, list[str]] = {}
    for name, value in pairs(texts, flag):
        values.setdefault(name, []).append(value)
    return values


def number_or_none(text: str, flag: str) -> float | None:
    if (text := text.strip().lower()) in ("none", "never"):
        return None
    if not re.fullmatch(r"\d{1,15}|\d{0,15}\.\d+", text):
        raise Invalid(f"{flag} takes a number that is not negative, or `none`.")
    return float(text) if "." in text else int(text)


def from_environment(name: str | None) -> str | None:
    """Secrets come from variables, because every user of a machine can read a command line."""
    if name is None:
        return None
    if value := os.environ.get(name):
        return value
    # The text may be the secret itself, given by mistake, and then it must not be echoed.
    which = (
        f"The variable {shown(name)}" if name.isidentifier() and name.isupper() else "A variable"
    )
    raise Invalid(f"{which} is empty or not set. Give a variable's name, not its value.")


def confirm(question: str, yes: bool) -> None:
    """For what cannot be undone: asks on a terminal, and needs `--yes` in a script."""
    if not yes and not os.isatty(0):
        raise Invalid("This cannot be undone, and there is no terminal to confirm at. Add --yes.")
    confirm_on_terminal(question, yes)


def confirm_on_terminal(question: str, yes: bool) -> None:
    """For what may be a mistake: asks on a terminal, and lets a script continue."""
    from inorder.cli.shared.terminal import printable

    if not yes and os.isatty(0):
        typer.confirm(printable(question), abort=True, err=True)

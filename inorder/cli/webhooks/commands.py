"""`inorder webhooks`."""

from typing import Annotated, Any

import typer

from base.errors import Invalid
from inorder.cli.shared.options import (
    Api,
    AsJson,
    DateOrder,
    SecretEnv,
    StartFrom,
    System,
    Timezone,
    Yes,
    confirm,
    from_environment,
    mapping,
    pairs,
    remote,
)

commands = typer.Typer()

_TOPIC = typer.Option("--topic", metavar="TOPIC", help="Such as 'person, user/mfa.*'.")
Webhook = Annotated[
    str | None, typer.Argument(metavar="WEBHOOK", help="Its id or URL, if there are several.")
]
Description = Annotated[str | None, typer.Option(metavar="TEXT", help="What it is for.")]
Profile = Annotated[
    str | None, typer.Option(metavar="NAME", help="The shape of its requests, if not standard.")
]
Match = Annotated[
    list[str] | None,
    typer.Option(metavar="ATTRIBUTE=VALUE", help="Narrows the topic. Repeat it for several."),
]
HeaderEnv = Annotated[
    list[str] | None,
    typer.Option(metavar="HEADER=NAME", help="A header, and the variable that holds its value."),
]
Username = Annotated[str | None, typer.Option(metavar="NAME", help="For basic authentication.")]
PasswordEnv = Annotated[
    str | None, typer.Option(metavar="NAME", help="The variable that holds its password.")
]
_CLEARABLE = {"match": "match", "headers": "headers", "basic-auth": "basicAuth"}


@commands.command("list")
@remote
def list_webhooks(api: Api, system: System, as_json: AsJson = False) -> None:
    """List a system's webhooks."""
    from inorder.cli.shared import names, views

    views.show_webhooks(api, names.find_system(api, system), as_json)


@commands.command()
@remote
def create(
    api: Api,
    system: System,
    url: Annotated[str, typer.Argument(metavar="URL", help="Where to send.")],
    topic: Annotated[str, _TOPIC] = "*",
    start: StartFrom = "now",
    description: Description = None,
    profile: Profile = None,
    match: Match = None,
    secret_env: SecretEnv = None,
    header_env: HeaderEnv = None,
    username: Username = None,
    password_env: PasswordEnv = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    as_json: AsJson = False,
) -> None:
    """Add a webhook to a system, and show its secret."""
    from inorder.cli.shared import names, views
    from inorder.cli.shared.api import given
    from inorder.cli.shared.times import Times

    new = given(url=url, topic=topic, description=description, profile=profile)
    new |= _details(match, secret_env, header_env, username, password_env)
    new["startFrom"] = Times.of(timezone, date_order).point(start, "--from")
    found = names.find_system(api, system)
    webhook = api.post(f"{names.path_of(found)}/webhooks", new)
    views.report(
        webhook,
        as_json,
        f"Added {webhook['id']} to {found['name']}, for {webhook['topic']}.",
        *([] if secret_env else [f"Its secret, shown only now: {webhook['secret']}"]),
        *views.how_to_start(api, found),
    )


@commands.command()
@remote
def update(
    api: Api,
    system: System,
    webhook: Webhook = None,
    url: Annotated[str | None, typer.Option("--url", metavar="URL", help="A new URL.")] = None,
    topic: Annotated[str | None, _TOPIC] = None,
    description: Description = None,
    profile: Profile = None,
    match: Match = None,
    secret_env: SecretEnv = None,
    header_env: HeaderEnv = None,
    username: Username = None,
    password_env: PasswordEnv = None,
    clear: Annotated[
        list[str] | None, typer.Option(metavar="|".join(_CLEARABLE), help="Remove this.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Change a webhook.

    A new topic applies to later events only. --match and --header-env replace the old ones.
    """
    from inorder.cli.shared import names, views
    from inorder.cli.shared.api import given

    if not set(clear or []) <= set(_CLEARABLE):
        raise Invalid(f"--clear takes one of: {', '.join(_CLEARABLE)}.")
    changes = dict.fromkeys(_CLEARABLE[each] for each in clear or [])
    changes |= given(url=url, topic=topic, description=description, profile=profile)
    changes |= _details(match, secret_env, header_env, username, password_env)
    if not changes:
        raise Invalid("Nothing to change. --help lists the flags.")
    changed = api.patch(names.webhook_path(api, system, webhook), changes)
    views.report(changed, as_json, f"Changed {', '.join(changes)} of {changed['id']}.")


@commands.command()
@remote
def test(api: Api, system: System, webhook: Webhook = None, as_json: AsJson = False) -> None:
    """Send a signed sample, and show the answer."""
    from inorder.cli.shared import names, views
    from inorder.cli.shared.errors import Failed

    # The server waits for the receiver for up to five minutes.
    result = api.call("POST", f"{names.webhook_path(api, system, webhook)}/test", seconds=330)
    answer = f"{result['status'] or 'No answer'} after {result['durationMs']:.0f} ms"
    views.report(result, as_json, f"{answer}: {result['response'] or result['outcome']}")
    if result["outcome"] != "accepted":
        raise Failed(f"The sample was not accepted: {result['error']}")


@commands.command()
@remote
def rotate_secret(
    api: Api,
    system: System,
    webhook: Webhook = None,
    overlap: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long the old secret stays in use.")
    ] = 86400,
    secret_env: SecretEnv = None,
    as_json: AsJson = False,
) -> None:
    """Give a webhook a new secret, with an overlap."""
    from inorder.cli.shared import names, views

    rotation = {"overlapSeconds": overlap, "secret": from_environment(secret_env)}
    answer = api.post(f"{names.webhook_path(api, system, webhook)}/rotate-secret", rotation)
    views.report(
        answer,
        as_json,
        *([] if secret_env else [f"The new secret, shown only now: {answer['secret']}"]),
        f"The old secret stays in use until {views.when(answer['overlapEndsAt'])}.",
    )


@commands.command()
@remote
def delete(
    api: Api, system: System, webhook: Webhook = None, yes: Yes = False, as_json: AsJson = False
) -> None:
    """Remove a webhook."""
    from inorder.cli.shared import names, views

    owner = names.find_system(api, system)
    found = names.find_webhook(owner, webhook)
    confirm(f"Remove {found['url']} from {owner['name']}?", yes)
    api.delete(names.path_of(owner, found))
    views.report(found, as_json, f"Removed {found['id']} from {owner['name']}.")


def _details(
    match: list[str] | None,
    secret_env: str | None,
    header_env: list[str] | None,
    username: str | None,
    password_env: str | None,
) -> dict[str, Any]:
    if (username is None) != (password_env is None):
        raise Invalid("--username and --password-env go together.")
    values: dict[str, list[str]] = {}
    for name, value in pairs(match, "--match"):
        values.setdefault(name, []).append(value)
    headers = mapping(header_env, "--header-env")
    details = {
        "match": values,
        "secret": from_environment(secret_env),
        "headers": {header: from_environment(name) for header, name in headers.items()},
        "basicAuth": password_env
        and {"username": username, "password": from_environment(password_env)},
    }
    return {name: value for name, value in details.items() if value}

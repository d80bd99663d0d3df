"""The commands that add, change and test webhooks."""

from typing import Annotated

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
    comma_separated,
    confirm,
    from_environment,
    remote,
)
from inorder.cli.webhooks.flags import WebhookFlags

commands = typer.Typer()

_TOPIC = typer.Option("--topic", metavar="TOPIC", help="Such as 'person, user/mfa.*'.")
Webhook = Annotated[
    str | None, typer.Argument(metavar="WEBHOOK", help="Its id or URL, if there are several.")
]
_CLEARABLE = {
    "match": "match",
    "headers": "headers",
    "basic-auth": "basicAuth",
    "tls": "tls",
    "oauth": "oauth",
}


@commands.command("list")
@remote
def list_webhooks(api: Api, system: System, as_json: AsJson = False) -> None:
    """List a system's webhooks."""
    from inorder.cli.shared import names
    from inorder.cli.webhooks.views import show_webhooks

    show_webhooks(api, names.find_system(api, system), as_json)


@commands.command()
@remote
def get(api: Api, system: System, webhook: Webhook = None, as_json: AsJson = False) -> None:
    """Show a webhook's settings and its public key."""
    from inorder.cli.shared import names, terminal
    from inorder.cli.webhooks.views import show_webhook

    found = names.find_webhook(names.find_system(api, system), webhook)
    if as_json:
        terminal.print_json(found)
    else:
        show_webhook(found)


@commands.command()
@remote
def create(
    api: Api,
    system: System,
    url: Annotated[str, typer.Argument(metavar="URL", help="Where to send events.")],
    *,
    topic: Annotated[str, _TOPIC] = "*",
    start: StartFrom = "now",
    flags: WebhookFlags,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    as_json: AsJson = False,
) -> None:
    """Add a webhook to a system, and show its secret."""
    from inorder.cli.shared import names, views
    from inorder.cli.shared.terminal import warn
    from inorder.cli.shared.times import Times
    from inorder.cli.webhooks.views import verification_lines

    new = {"url": url, "topic": topic, **flags.fields({})}
    new["startFrom"] = Times.of(timezone, date_order).point(start, "--from")
    found = names.find_system(api, system)
    webhook = api.post(f"{names.path_of(found)}/webhooks", new)
    views.report(
        webhook,
        as_json,
        f"Added {webhook['id']} to {found['name']}, for {webhook['topic']}.",
        *verification_lines(webhook, secret_is_known="secret" in new),
        *views.how_to_start(api, found),
    )
    warn(*webhook["warnings"])


@commands.command()
@remote
def update(
    api: Api,
    system: System,
    webhook: Webhook = None,
    *,
    url: Annotated[str | None, typer.Option("--url", metavar="URL", help="A new URL.")] = None,
    topic: Annotated[str | None, _TOPIC] = None,
    flags: WebhookFlags,
    clear: Annotated[
        list[str] | None,
        typer.Option(metavar="SETTING", help=f"Remove one of: {', '.join(_CLEARABLE)}."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Change a webhook.

    A new topic applies to later events only. --match and --header-env replace all the old values.
    The TLS and OAuth flags change only the parts that they name.
    """
    from inorder.cli.shared import names, views
    from inorder.cli.shared.api import given
    from inorder.cli.shared.terminal import warn

    settings = comma_separated(clear) if clear else []
    if not set(settings) <= set(_CLEARABLE):
        raise Invalid(f"--clear takes one of: {', '.join(_CLEARABLE)}.")
    owner = names.find_system(api, system)
    found = names.find_webhook(owner, webhook)
    changes = dict.fromkeys(_CLEARABLE[each] for each in settings)
    changes |= given(url=url, topic=topic) | flags.fields(found | changes)
    if not changes:
        raise Invalid("There is nothing to change. --help lists the flags.")
    changed = api.patch(names.path_of(owner, found), changes)
    lines = [f"Changed {', '.join(changes)} of {changed['id']}."]
    if changed["publicKey"] not in (None, found["publicKey"]):
        lines.append(f"Its public key: {changed['publicKey']}")
    elif found["publicKey"] and not changed["publicKey"] and "secret" not in changes:
        lines.append(
            "It now signs with a secret. `inorder webhooks rotate-secret` shows a new one."
        )
    views.report(changed, as_json, *lines)
    warn(*changed["warnings"])


@commands.command()
@remote
def test(
    api: Api,
    system: System,
    webhook: Webhook = None,
    example: Annotated[
        str | None,
        typer.Option(metavar="STREAM/TYPE", help="Send this type's example from the catalogue."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Send a signed sample, and show the response."""
    from inorder.cli.shared import names, views
    from inorder.cli.shared.errors import Failed

    stream, _, type = (example or "").partition("/")
    if example is not None and not (stream and type):
        raise Invalid("--example takes a stream and a type, such as user/user.created.")
    sample = None if example is None else {"stream": stream, "type": type}
    # The server waits for the receiver for up to five minutes.
    path = f"{names.webhook_path(api, system, webhook)}/test"
    result = api.call("POST", path, sample, seconds=330)
    summary = f"{result['status'] or 'No response'} after {result['durationMs']:.0f} ms"
    views.report(result, as_json, f"{summary}: {result['response'] or result['outcome']}")
    if result["outcome"] != "accepted":
        raise Failed(f"The sample was not accepted: {result['error']}")


@commands.command()
@remote
def rotate_secret(
    api: Api,
    system: System,
    webhook: Webhook = None,
    overlap: Annotated[
        str, typer.Option(metavar="DURATION", help="How long the old secret stays in use.")
    ] = "1d",
    secret_env: SecretEnv = None,
    as_json: AsJson = False,
) -> None:
    """Give a webhook a new secret or key pair.

    In the standard and cloudevents profiles, both sign during the overlap. In the others, the new
    one starts to sign when the overlap ends, so use --overlap 0 to switch at once.
    """
    from inorder.cli.shared import durations, names, views
    from inorder.cli.webhooks.views import verification_lines

    seconds = durations.seconds(overlap, "--overlap")
    rotation = {"overlapSeconds": seconds, "secret": from_environment(secret_env)}
    result = api.post(f"{names.webhook_path(api, system, webhook)}/rotate-secret", rotation)
    start, end = views.when(result["signsFrom"]), views.when(result["overlapEndsAt"])
    if not seconds:
        timing = "It signs from now on. The old one is no longer used."
    elif result["signsFrom"] == result["overlapEndsAt"]:
        timing = f"It starts to sign at {start}. Until then, only the old one signs."
    else:
        timing = f"It signs from now on. The old one also signs until {end}."
    lines = verification_lines(result, secret_is_known=bool(secret_env), new=True)
    views.report(result, as_json, *lines or ["The new secret is stored."], timing)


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

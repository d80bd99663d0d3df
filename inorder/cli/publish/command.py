"""`inorder publish`, `tail` and `listen`."""

import os
from typing import Annotated

import typer

from base.errors import Invalid
from inorder.cli.shared.options import (
    Api,
    AsJson,
    DateOrder,
    Encoding,
    SecretEnv,
    StartFrom,
    Timezone,
    countable,
    from_environment,
    mapping,
    not_empty,
    remote,
)

commands = typer.Typer()

Topic = Annotated[str, typer.Argument(metavar="TOPIC", help="Such as user, or 'user/mfa.*'.")]
Count = Annotated[
    int | None, typer.Option(min=1, metavar="N", callback=countable, help="Exit after N events.")
]


@commands.command()
@remote
def publish(
    api: Api,
    stream: Annotated[str | None, typer.Argument(metavar="STREAM", help="Such as user.")] = None,
    type: Annotated[
        str | None, typer.Argument(metavar="TYPE", help="Such as user.created.")
    ] = None,
    data: Annotated[
        str | None, typer.Argument(metavar="DATA", help="JSON, or - for standard input.")
    ] = None,
    id: Annotated[
        str | None, typer.Option("--id", metavar="ID", help="Makes a repeat harmless.")
    ] = None,
    key: Annotated[str | None, typer.Option(metavar="TEXT", help="The event's subject.")] = None,
    timestamp: Annotated[str | None, typer.Option(metavar="TIME", help="When it happened.")] = None,
    attribute: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Repeat it for several.")
    ] = None,
    file: Annotated[
        str | None,
        typer.Option(
            "--file", "-f", metavar="PATH", help="Events as JSON or JSON Lines; - for a pipe."
        ),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on where this file's last run stopped.")
    ] = False,
    skip: Annotated[
        int | None,
        typer.Option(
            min=0, metavar="N", callback=countable, help="Pass over the file's first N records."
        ),
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only check the file.")] = False,
    encoding: Encoding = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    as_json: AsJson = False,
) -> None:
    """Publish one event, or a file of them.

    \b
    inorder publish user user.created '{"email": "ada@example.com"}'
    inorder publish --file events.jsonl
    """
    from inorder.cli.publish import drafts, files
    from inorder.cli.shared import views
    from inorder.cli.shared.api import given
    from inorder.cli.shared.terminal import counted
    from inorder.cli.shared.text import open_source
    from inorder.cli.shared.times import Times

    times = Times.of(timezone, date_order)
    attributes = mapping(attribute, "--attribute") or None
    event = given(stream=stream, type=type, id=id, key=key, attributes=attributes)
    if timestamp is not None:
        event["timestamp"] = times.read(timestamp, "--timestamp")
    if file is None:
        if data is None:
            raise Invalid("Give STREAM, TYPE and DATA for one event, or --file for several.")
        if resume or dry_run or skip is not None:
            raise Invalid("--resume, --skip and --dry-run go with --file.")
        event["data"] = drafts.data_of(os.fsencode(data), encoding)
        [receipt] = api.post("events", event)["data"]
        verb = "Already in the log:" if receipt["duplicate"] else "Published"
        place = "position {position}, sequence {sequence} of {stream}".format(**receipt)
        views.report(receipt, as_json, f"{verb} {receipt['id']} at {place}.")
        return
    if event:
        raise Invalid("With --file, each record gives its own stream, type, id and so on.")
    with open_source(file, encoding) as source:
        if dry_run:
            count = drafts.check_file(source, times)
            found = f"Found {counted(count, 'event')} and no fault. Nothing was published."
            views.report({"checked": count}, as_json, found)
        else:
            files.publish_file(api, source, times, resume=resume, skip=skip, as_json=as_json)


@commands.command()
@remote
def tail(
    api: Api,
    topic: Topic = "*",
    last: Annotated[
        int,
        typer.Option(
            "--last",
            "-n",
            min=0,
            metavar="N",
            callback=countable,
            help="Begin with the last N events.",
        ),
    ] = 10,
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="POINT", help="now, beginning, or after a position."),
    ] = None,
    follow: Annotated[bool, typer.Option(help="Wait for more events.")] = True,
    count: Count = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print envelopes, with data byte for byte.")
    ] = False,
    jsonl: Annotated[
        bool, typer.Option("--jsonl", help="As --json, without white space: one line each.")
    ] = False,
) -> None:
    """Follow the log."""
    from contextlib import suppress
    from itertools import islice

    import msgspec

    from inorder.cli.shared.terminal import print_raw
    from inorder.cli.shared.views import show_event
    from inorder.cli.tail.tailing import tail

    with suppress(KeyboardInterrupt, BrokenPipeError):
        for event in islice(tail(api, topic, start, last, follow=follow), count):
            if as_json or jsonl:
                json = msgspec.json.encode(event)
                print_raw(msgspec.json.format(json, indent=-1) if jsonl else json)
            else:
                show_event(event)


@commands.command()
@remote
def listen(
    api: Api,
    topic: Topic = "*",
    forward: Annotated[
        str | None,
        typer.Option(
            metavar="URL|PORT",
            callback=not_empty,
            help="Pass each request on, and its answer back.",
        ),
    ] = None,
    status: Annotated[
        int | None, typer.Option(min=200, max=599, metavar="CODE", help="Answer this, such as 503.")
    ] = None,
    times: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Answer --status only N times.")
    ] = None,
    start: StartFrom = "now",
    count: Count = None,
    secret_env: SecretEnv = None,
    owner_email: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where the alert goes if it halts.")
    ] = "listen@inorder.invalid",
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="0 picks a free one.")
    ] = 0,
    public_url: Annotated[
        str | None, typer.Option(metavar="URL", help="How the server reaches it, if not there.")
    ] = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print each request's body as it came.")
    ] = False,
) -> None:
    """Receive deliveries here, and verify them.

    It registers a temporary system, prints each delivery, checks its signature and its order,
    and removes the system on exit.
    """
    from inorder.cli.listen.listening import Subscription, listen
    from inorder.cli.listen.receiver import Receiver, Server, app_url
    from inorder.cli.shared.times import Times

    if times and not status:
        raise Invalid("--times goes with --status.")
    app = app_url(forward) if forward else None
    point = Times.of(timezone, date_order).point(start, "--from")
    wanted = Subscription(topic, point, owner_email, from_environment(secret_env), public_url)
    listen(api, Server(host, port, Receiver(app, status, times, count, as_json)), wanted)

"""The arguments and flags of `inorder publish`."""

import os
from typing import Annotated

import typer

from base.errors import Invalid
from inorder.cli.shared.options import (
    Api,
    AsJson,
    DateOrder,
    Encoding,
    Timezone,
    clamped,
    mapping,
    remote,
)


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
        str | None,
        typer.Option("--id", metavar="ID", help="An event with an id is published only once."),
    ] = None,
    key: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="Whom or what it is about, such as a user's id."),
    ] = None,
    timestamp: Annotated[str | None, typer.Option(metavar="TIME", help="When it happened.")] = None,
    attribute: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Repeat it for several.")
    ] = None,
    file: Annotated[
        str | None,
        typer.Option(
            "--file",
            "-f",
            metavar="PATH",
            help="Events as JSON or JSON Lines. Use - for standard input.",
        ),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue where this file's last run stopped.")
    ] = False,
    skip: Annotated[
        int | None,
        typer.Option(min=0, metavar="N", callback=clamped, help="Skip the file's first N records."),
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
    from inorder.cli.publish.rate_limit import RateLimitWaiter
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
            raise Invalid("--resume, --skip and --dry-run need --file.")
        event["data"] = drafts.data_of(os.fsencode(data), encoding)
        [receipt] = RateLimitWaiter().call(lambda: api.post("events", event))["data"]
        verb = "Already in the log:" if receipt["duplicate"] else "Published"
        place = "position {position}, sequence {sequence} of {stream}".format(**receipt)
        views.report(receipt, as_json, f"{verb} {receipt['id']} at {place}.")
        return
    if event:
        raise Invalid("With --file, each record gives its own stream, type, id and so on.")
    with open_source(file, encoding) as source:
        if dry_run:
            count = drafts.check_file(source, times)
            found = f"Found {counted(count, 'event')} and no errors. Nothing was published."
            views.report({"checked": count}, as_json, found)
        else:
            files.publish_file(api, source, times, resume=resume, skip=skip, as_json=as_json)

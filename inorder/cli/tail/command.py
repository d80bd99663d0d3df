"""The arguments and flags of `inorder tail`."""

from typing import Annotated

import typer

from inorder.cli.shared.options import (
    POINT_HELP,
    Api,
    Count,
    DateOrder,
    Timezone,
    Topic,
    TopicOption,
    clamped,
    one_topic,
    remote,
)


@remote
def tail(
    api: Api,
    topic: Topic = None,
    topic_option: TopicOption = None,
    last: Annotated[
        int,
        typer.Option(
            "--last",
            "-n",
            min=0,
            metavar="N",
            callback=clamped,
            help="Begin with the last N events.",
        ),
    ] = 10,
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="POINT", help=POINT_HELP),
    ] = None,
    follow: Annotated[bool, typer.Option(help="Wait for more events.")] = True,
    count: Count = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print envelopes, with data byte for byte.")
    ] = False,
    jsonl: Annotated[
        bool, typer.Option("--jsonl", help="Like --json, with each event on one line.")
    ] = False,
) -> None:
    """Print the latest events, and then each new one."""
    from contextlib import suppress
    from itertools import islice

    import msgspec

    from inorder.cli.shared.terminal import print_raw
    from inorder.cli.shared.times import Times
    from inorder.cli.shared.views import show_event
    from inorder.cli.tail.tailing import tail

    topic = one_topic(topic, topic_option)
    point = None if start is None else Times.of(timezone, date_order).point(start, "--from")
    with suppress(KeyboardInterrupt, BrokenPipeError):
        for event in islice(tail(api, topic, point, last, follow=follow), count):
            if as_json or jsonl:
                json = msgspec.json.encode(event)
                print_raw(msgspec.json.format(json, indent=-1) if jsonl else json)
            else:
                show_event(event)

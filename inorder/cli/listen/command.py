"""The arguments and flags of `inorder listen`."""

from typing import Annotated, Literal

import typer

from base.errors import Invalid
from inorder.cli.shared.options import (
    Api,
    Count,
    DateOrder,
    SecretEnv,
    StartFrom,
    Timezone,
    Topic,
    TopicOption,
    from_environment,
    not_empty,
    one_topic,
    remote,
)


@remote
def listen(
    api: Api,
    topic: Topic = None,
    topic_option: TopicOption = None,
    forward: Annotated[
        str | None,
        typer.Option(
            metavar="URL|PORT",
            callback=not_empty,
            help="Forward each request to your app, and return its response.",
        ),
    ] = None,
    status: Annotated[
        int | None,
        typer.Option(min=200, max=599, metavar="CODE", help="Return this status, such as 503."),
    ] = None,
    times: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Return --status only N times.")
    ] = None,
    lanes: Annotated[
        int, typer.Option(min=1, max=256, metavar="N", help="Receive in N parallel lanes.")
    ] = 1,
    lane_by: Annotated[
        Literal["key", "stream"], typer.Option(help="What decides an event's lane.")
    ] = "key",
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
        str | None, typer.Option(metavar="URL", help="The URL at which the server can reach it.")
    ] = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print each request's body unchanged.")
    ] = False,
) -> None:
    """Receive deliveries here, and verify them.

    It registers a temporary system, prints each delivery, checks its signature and its order,
    and removes the system on exit.
    """
    from inorder.cli.listen.listening import Subscription, listen
    from inorder.cli.listen.receiver import Receiver, Server, app_url
    from inorder.cli.shared.lanes import warn_of_lanes
    from inorder.cli.shared.times import Times

    if times and not status:
        raise Invalid("--times needs --status.")
    app = app_url(forward) if forward else None
    point = Times.of(timezone, date_order).point(start, "--from")
    wanted = Subscription(
        one_topic(topic, topic_option),
        point,
        lanes,
        lane_by,
        owner_email,
        from_environment(secret_env),
        public_url,
    )
    if app and lanes > 1:
        warn_of_lanes("this listener")
    listen(api, Server(host, port, Receiver(app, status, times, count, as_json)), wanted)

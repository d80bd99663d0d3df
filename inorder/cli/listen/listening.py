"""`inorder listen`: a system that lasts as long as the command, and points at its receiver."""

import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from base.errors import InorderError, Invalid, NotFound
from inorder.cli.listen.receiver import FORWARD_SECONDS, Receiver, Server
from inorder.cli.shared import views
from inorder.cli.shared.api import Api, Json, given
from inorder.cli.shared.errors import TRANSIENT, Failed
from inorder.cli.shared.names import path_of
from inorder.cli.shared.terminal import bad, counted, note, warn

_PREFIX = "listen-"
# To show retries and then a halt in a few seconds.
_SHORT_RETRY = {"schedule": [1, 2, 4], "on": "transient"}
# To outlast an app that is being edited and restarted.
_LONG_RETRY = {"schedule": [1, 2] + [3] * 998, "on": "any"}


@dataclass(frozen=True)
class Subscription:
    topic: str
    start_from: str
    lanes: int
    lane_by: str
    owner_email: str
    secret: str | None
    public_url: str | None


def is_temporary(system: Json) -> bool:
    descriptions = [webhook["description"] or "" for webhook in system["webhooks"]]
    return system["name"].startswith(_PREFIX) and any(
        each.startswith(_description("")) for each in descriptions
    )


def listen(api: Api, server: Server, wanted: Subscription) -> None:
    receiver = server.receiver
    threading.Thread(target=server.serve_forever, daemon=True).start()
    _remove_leftovers(api)
    with suppress(KeyboardInterrupt), _temporary_system(api, receiver, wanted) as system:
        receiver.secret = _add_webhook(api, system, wanted.public_url or server.url, wanted)
        if receiver.forward and not wanted.secret:
            note(f"The app can verify these requests with the secret {receiver.secret}")
        note(f"Listening for {wanted.topic} at {server.url} as {system['name']}. Ctrl-C stops it.")
        api.post(f"{path_of(system)}/start")
        _watch(api, system, receiver)
    if receiver.failure:
        raise receiver.failure
    if receiver.order.out_of_order:
        raise Failed(f"{counted(receiver.order.out_of_order, 'request')} came out of order.")


@contextmanager
def _temporary_system(api: Api, receiver: Receiver, wanted: Subscription) -> Iterator[Json]:
    new = {
        "name": f"{_PREFIX}{os.getpid()}",
        "ownerEmail": wanted.owner_email,
        "retry": _SHORT_RETRY if receiver.status and receiver.times is None else _LONG_RETRY,
        "timeoutSeconds": FORWARD_SECONDS + 5,
        "lanes": wanted.lanes,
        "laneBy": wanted.lane_by,
    }
    system = api.post("systems", new)
    try:
        yield system
    finally:
        # A closing terminal sends several signals, and none may cut the clean-up short.
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        receiver.finished = True
        _remove(api, system)


def _add_webhook(api: Api, system: Json, url: str, wanted: Subscription) -> str:
    new = given(
        url=url,
        topic=wanted.topic,
        startFrom=wanted.start_from,
        secret=wanted.secret,
        description=_description(socket.gethostname()),
    )
    try:
        webhook = api.post(f"{path_of(system)}/webhooks", new)
    except Invalid as error:
        if error.field == "url":
            error.detail = f"The server will not send to this receiver: {error.detail}"
        raise
    warn(*webhook["warnings"])
    return str(webhook["secret"])


def _watch(api: Api, system: Json, receiver: Receiver) -> None:
    """Reports the problems that only the server knows of."""
    reported = None
    while _still_receiving(receiver):
        try:
            problem = _problem(api, api.get(path_of(system)))
        except NotFound:
            raise Failed(f"The system {system['name']} was deleted.") from None
        except TRANSIENT as error:
            problem = error.detail
        if problem and problem != reported:
            note(bad(problem))
        reported = problem


def _still_receiving(receiver: Receiver) -> bool:
    """Takes a second, unless the receiver finishes sooner."""
    for _ in range(20):
        time.sleep(0.05)
        if receiver.finished:
            return False
    return True


def _problem(api: Api, system: Json) -> str | None:
    failure = system["failure"]
    if system["state"] != "running":
        why = f" after {views.failure_of(system)}" if failure else ""
        start = views.command(api, "systems", "start", system["name"])
        return f"The system has {system['state']}{why}. Events are kept. To continue: {start}"
    if failure and failure["status"] is None:
        return (
            f"The server cannot reach this receiver: {failure['error']}. If it runs on another "
            "machine or in a container, see --host and --public-url."
        )
    return None


def _remove(api: Api, system: Json) -> None:
    try:
        api.call("DELETE", path_of(system), seconds=10)
    except NotFound:
        return
    except InorderError as error:
        deleting = views.command(api, "systems", "delete", system["id"])
        note(f"The temporary system is still there: {error.detail} Remove it with: {deleting}")
    else:
        with suppress(OSError):  # The terminal may be gone.
            note(f"Removed the system {system['name']}.")


def _remove_leftovers(api: Api) -> None:
    """A listener that was killed leaves its system, which would hold retention back forever."""
    here = [_description(socket.gethostname())]
    for system in list(api.listed("systems", search=_PREFIX)):
        ours = [webhook["description"] for webhook in system["webhooks"]] == here
        if ours and is_temporary(system) and _has_ended(system["name"].removeprefix(_PREFIX)):
            _remove(api, system)


def _has_ended(pid: str) -> bool:
    try:
        os.kill(int(pid), 0)  # Signal 0 only asks whether the process exists.
    except ProcessLookupError:
        return True
    except (OSError, ValueError, OverflowError):
        pass
    return False


def _description(host: str) -> str:
    return f"inorder listen on {host}"

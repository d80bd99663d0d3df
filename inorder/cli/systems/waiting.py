"""`inorder systems start --wait`."""

import time

from inorder.cli.shared import views
from inorder.cli.shared.api import Api, Json
from inorder.cli.shared.errors import TRANSIENT, Failed
from inorder.cli.shared.names import path_of
from inorder.cli.shared.terminal import progress_bar

_POLL_SECONDS = 0.2
_LONGEST_OUTAGE_SECONDS = 60


def wait_until_caught_up(api: Api, system: Json, timeout: float | None) -> Json:
    """Waits for the log's end as it is now, because under steady traffic the lag never stays 0."""
    goal, backlog = system["head"], system["lag"]
    began = heard = time.monotonic()
    # Positions would count a gap, so the bar follows the lag, which counts events.
    with progress_bar(system["name"], backlog) as show:
        while _running(system)["lag"] and system["cursor"] < goal:
            if timeout is not None and time.monotonic() - began > timeout:
                raise Failed(f"{system['name']} has not caught up in time: {_remark(system)}.")
            show(max(backlog - system["lag"], 0), _remark(system))
            time.sleep(_POLL_SECONDS)
            try:
                system, heard = api.get(path_of(system)), time.monotonic()
            except TRANSIENT:
                if time.monotonic() - heard > _LONGEST_OUTAGE_SECONDS:
                    raise
    return system


def _running(system: Json) -> Json:
    if system["state"] == "stopped":
        raise Failed(f"{system['name']} was stopped at position {system['cursor']}.")
    if system["state"] == "halted":
        why = f": {views.failure_of(system)}" if system["failure"] else ""
        raise Failed(f"{system['name']} has halted{why}.", code="halted")
    return system


def _remark(system: Json) -> str:
    retrying = f", retrying after {system['failure']['error']}" if system["failure"] else ""
    return f"lag {system['lag']:,}{retrying}"

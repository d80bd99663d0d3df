"""What a run needs from its database. A new kind implements `Database` and joins `DATABASES`."""

import random
from pathlib import Path
from typing import Protocol

from tests.chaos.history import History
from tests.chaos.replicated import Replicated


class Database(Protocol):
    """Entering it starts and migrates the database. Leaving it stops everything that it started."""

    # The kinds of fault that `inject` takes, each with its description for the summary.
    faults: dict[str, str]
    # Those of them that can lose commits. They never overlap a change of lanes.
    lossy_faults: tuple[str, ...]
    # A URL for each host that may be the writable one. Every node reaches each through a proxy.
    hosts: list[str]
    # The host that is writable now, for the run's own connections.
    url: str

    def __init__(self, folder: Path, history: History): ...

    async def __aenter__(self) -> "Database": ...

    async def __aexit__(self, *error): ...

    async def inject(self, kind: str, seconds: float, chance: random.Random):
        """Returns once the fault has healed. A promotion adds a `Failover` to the history.

        It is never called while another call is under way.
        """


DATABASES: dict[str, type[Database]] = {"postgres": Replicated}

"""`make citus`: runs the tests and the history checker on a Citus cluster that it starts.

INORDER_TEST_CITUS_BIN names the bin folder of a PostgreSQL that has the extension.
"""

import argparse
import asyncio
import os
import pickle
import shutil
import sys
import tempfile
import time
from pathlib import Path

from tests.chaos.checks import check
from tests.chaos.faults import KINDS
from tests.chaos.history import History
from tests.chaos.run import run
from tests.chaos.summary import summary
from tests.citus.cluster import MissingCitus, binaries, citus_cluster
from tests.citus.costs import compare_costs
from tests.citus.sharded import Sharded

_HERE = Path(__file__).parent


async def checks(options):
    """The tests that need Citus. Their files are not named `test_*`, so only this runs them."""
    return await _pytest(*sorted(_HERE.glob("check_*.py")), *options.pytest)


async def suite(options):
    """The ordinary tests, each in a distributed database."""
    # As the guide advises behind a pooler. It also speeds up the tests' own connections.
    async with citus_cluster(**{"citus.override_table_visibility": "off"}) as cluster:
        return await _pytest(
            *("-n", "2", *options.pytest),
            INORDER_TEST_DATABASE_URL=cluster.url,
            INORDER_TEST_DISTRIBUTED="1",
        )


async def history(options):
    began, folder = time.monotonic(), Path(tempfile.mkdtemp(prefix="inorder-citus-history-"))
    recorded = History(lossless=False)
    database = Sharded(folder / "database", recorded)
    size = {"seed": options.seed, "events": options.events, "faults": options.faults}
    _say(f"The logs are in {folder} until the run has passed.")
    await run(folder, recorded, database, say=_say, **size)
    verdict = check(recorded)
    print(summary(recorded, verdict, KINDS | database.faults, time.monotonic() - began))
    for name, details in verdict.violations.items():
        print(*(f"{name}: {detail}" for detail in details[:10]), sep="\n")
    if verdict.violations:
        (folder / "history.pickle").write_bytes(pickle.dumps(recorded))
    else:
        shutil.rmtree(folder)
    return not verdict.violations


async def costs(_):
    print(await compare_costs())
    return True


_PARTS = {part.__name__: part for part in (checks, suite, history, costs)}


async def _pytest(*arguments, **settings):
    command = (sys.executable, "-m", "pytest", *arguments)
    process = await asyncio.create_subprocess_exec(*command, env=os.environ | settings)
    return await process.wait() == 0


def _say(text):
    print(text, file=sys.stderr, flush=True)


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.citus", description=__doc__, epilog="Other arguments go to pytest."
    )
    add = parser.add_argument
    add("--only", choices=_PARTS, action="append", help="default: all but costs")
    add("--seed", type=int, default=1, help="decides the history's faults (default 1)")
    add("--events", type=int, default=5000, help="in the history (default 5000)")
    add("--faults", type=int, default=42, help="in the history (default 42)")
    options, options.pytest = parser.parse_known_args()
    try:
        binaries()
    except MissingCitus as error:
        sys.exit(f"{error} See docs/guides/citus.md.")
    names = options.only or ["checks", "suite", "history"]
    if failed := [name for name in names if not asyncio.run(_PARTS[name](options))]:
        sys.exit(f"FAILED: {', '.join(failed)}")


if __name__ == "__main__":
    main()

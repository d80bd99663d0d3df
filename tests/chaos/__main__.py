"""`make chaos`: the long run, unless the options ask for another. Exits with 1 if a check fails."""

import argparse
import gc
import pickle
import shutil
import sys
import tempfile
import time
from pathlib import Path

import uvloop

from tests.chaos.checker import check
from tests.chaos.run import run
from tests.chaos.summary import hardware, summary
from tests.chaos.takeover import measure_takeover


def main():
    options = _options()
    folder = Path(tempfile.mkdtemp(prefix="inorder-chaos-"))
    print(f"{hardware()}. Logs are in {folder} until the run has passed.\n", flush=True)
    if options.takeover:
        print(uvloop.run(measure_takeover(folder, options.takeover)))
    elif not _run_and_check(folder, options):
        sys.exit(f"FAILED. The logs and history.pickle are in {folder}.")
    shutil.rmtree(folder)


def _options():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="decides the faults (default 1)")
    parser.add_argument("--events", type=int, default=200_000, help="at least (default 200000)")
    parser.add_argument("--faults", type=int, default=105, help="0 for none (default 105)")
    parser.add_argument("--pgbouncer", action="store_true", help="put PgBouncer in between")
    parser.add_argument(
        "--takeover", type=int, metavar="ROUNDS", help="measure the takeover times instead"
    )
    return parser.parse_args()


def _run_and_check(folder, options):
    # A full collection of a long history would stall the receivers.
    gc.set_threshold(50_000, 20, 1_000_000)
    began = time.monotonic()
    size = {"seed": options.seed, "events": options.events, "faults": options.faults}
    history = uvloop.run(run(folder, pooled=options.pgbouncer, **size))
    verdict = check(history)
    print(summary(history, verdict, time.monotonic() - began))
    for name, details in verdict.violations.items():
        print("", *(f"{name}: {detail}" for detail in details[:10]), sep="\n")
    if verdict.violations:
        (folder / "history.pickle").write_bytes(pickle.dumps(history))
    return not verdict.violations


if __name__ == "__main__":
    main()

"""`make chaos`: the long run, unless the options ask for another. Exits with 1 if a check fails."""

import argparse
import gc
import pickle
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import uvloop

from benchmarks.machine import describe_machine
from benchmarks.markdown import REFERENCE, write_section
from tests.chaos.checks import check
from tests.chaos.database import DATABASES
from tests.chaos.faults import KINDS
from tests.chaos.history import History
from tests.chaos.run import run
from tests.chaos.summary import summary
from tests.chaos.takeover import measure_takeover

_PAGE = REFERENCE / "reliability.md"
_BEGAN = time.monotonic()


def main():
    options = _options()
    if options.recheck:
        verdict = check(pickle.loads(options.recheck.read_bytes()))
        _print_violations(verdict)
        sys.exit(bool(verdict.violations))
    # Unwinds as Ctrl-C does, so that no node is left behind.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    folder = Path(tempfile.mkdtemp(prefix="inorder-chaos-"))
    _say(f"The logs are in {folder} until the run has passed.")
    if options.takeover:
        section, passed = "takeover", True
        tables = uvloop.run(measure_takeover(folder, options.takeover))
    else:
        section = f"chaos {options.database}"
        tables, passed = _run_and_check(folder, options)
    arguments = " ".join(word for word in sys.argv[1:] if word != "--write-docs")
    command = f'make chaos ARGS="{arguments}"' if arguments else "make chaos"
    report = f"`{command}` on {describe_machine()}:\n\n{tables}"
    print(report)
    if not passed:
        sys.exit(f"FAILED. The logs and history.pickle are in {folder}.")
    shutil.rmtree(folder)
    if options.write_docs:
        write_section(_PAGE, section, report)


def _options():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=1, help="decides the faults (default 1)")
    add("--events", type=int, default=1_000_000, help="at least this many (default 1000000)")
    add("--faults", type=int, default=300, help="0 for none (default 300)")
    add("--database", choices=DATABASES, default="postgres", help="what the nodes run on")
    add("--pgbouncer", action="store_true", help="put PgBouncer in front of each host")
    add("--lossless", action="store_true", help="only synchronous failovers, and no gaps")
    add("--takeover", type=int, metavar="ROUNDS", help="measure the takeover times instead")
    add("--write-docs", action="store_true", help=f"put a passing run's tables in {_PAGE.name}")
    add("--recheck", type=Path, metavar="FILE", help="check a failed run's history.pickle again")
    return parser.parse_args()


def _run_and_check(folder, options):
    # A full collection of a long history would stall the receivers.
    gc.set_threshold(50_000, 20, 1_000_000)
    history = History(lossless=options.lossless)
    database = DATABASES[options.database](folder / "database", history)
    size = {"seed": options.seed, "events": options.events, "faults": options.faults}
    uvloop.run(run(folder, history, database, pooled=options.pgbouncer, say=_say, **size))
    _say("Checking the history.")
    verdict = check(history)
    if verdict.violations:
        _print_violations(verdict)
        (folder / "history.pickle").write_bytes(pickle.dumps(history))
    tables = summary(history, verdict, KINDS | database.faults, time.monotonic() - _BEGAN)
    return tables, not verdict.violations


def _print_violations(verdict):
    for name, details in verdict.violations.items():
        print(*(f"{name}: {detail}" for detail in details[:10]), "", sep="\n")


def _say(text):
    print(f"{time.monotonic() - _BEGAN:4.0f} s  {text}", file=sys.stderr, flush=True)


if __name__ == "__main__":
    main()

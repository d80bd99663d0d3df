"""`make bench`: runs the rows, prints their tables and draws the chart."""

import argparse
import asyncio
import gc
import signal
import sys
import time
from contextlib import AsyncExitStack
from pathlib import Path

import aiohttp
import uvloop

from benchmarks import report
from benchmarks.arrivals import WrongResult
from benchmarks.generator import running_generator
from benchmarks.receiver import running_receiver
from benchmarks.results import RATE, Note, Ratio, Result
from benchmarks.rig import ROUNDS, Rig, say
from benchmarks.rows import GROWTH, ROWS, SPEED

Results = dict[str, list[Result]]


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Measures Inorder.")
    add = parser.add_argument
    add("--only", metavar="NAME[,NAME]", default=",".join(ROWS), help=f"of: {', '.join(ROWS)}")
    add("--rounds", metavar="N", type=int, help=f"default: {ROUNDS} in most rows")
    add("--scale", metavar="F", type=float, default=1, help="multiplies the amount of work")
    add("--chart", metavar="PATH", type=Path, default="build/performance.svg", help="SVG or PNG")
    # Not the temporary folder, which may be in memory and make every commit free.
    add("--data-dir", metavar="DIR", type=Path, default="build", help="on the disk to measure")
    options = parser.parse_args()
    options.only = [name.strip() for name in options.only.split(",")]
    if unknown := [name for name in options.only if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}; choose from {', '.join(ROWS)}")
    if not 0 < options.scale <= 100:
        parser.error("--scale must be above 0, and at most 100")
    if options.rounds is not None and options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if options.chart.suffix not in (".svg", ".png"):
        parser.error("--chart must end in .svg or .png")
    return options


async def measure(options: argparse.Namespace) -> tuple[Results, str]:
    """Returns the results of each row, and the hardware."""
    options.data_dir.mkdir(parents=True, exist_ok=True)
    if task := asyncio.current_task():  # Unwinds as Ctrl-C does, so that no server is left behind.
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    results: Results = {}
    async with AsyncExitStack() as stack:
        receiver = stack.enter_context(running_receiver())
        generator = stack.enter_context(running_generator())
        http = await stack.enter_async_context(_client())
        rig = Rig(receiver, generator, http, stack, options.data_dir, options.scale, options.rounds)
        for name in (name for name in ROWS if name in options.only):
            say(name)
            began = time.monotonic()
            results[name] = await ROWS[name](rig)
            say(f"  {time.monotonic() - began:.0f} s")
    return results | {"notes": [*rig.notes.values()]}, report.hardware(rig.postgres_version)


def _client() -> aiohttp.ClientSession:
    """The floors' and the peers', with no connection limit and no cookies, like Inorder."""
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        cookie_jar=aiohttp.DummyCookieJar(),
        timeout=aiohttp.ClientTimeout(total=None),
    )


def print_tables(results: Results) -> None:
    for title, names in (("Speed", SPEED), ("How cost grows", GROWTH)):
        rows = [r for name in names for r in results.get(name, []) if not isinstance(r, Note)]
        if rows:
            print(f"### {title}\n\n{report.results_table(rows)}\n")
    notes = [result for its in results.values() for result in its if isinstance(result, Note)]
    print(f"### Other figures\n\n{report.notes_table(notes)}\n")


def draw_chart(results: Results, caption: str, path: Path) -> None:
    from benchmarks.chart import draw  # Late, so that no measured process carries matplotlib.

    ratios = [r for its in results.values() for r in its if isinstance(r, Ratio) and r.unit == RATE]
    if ratios:
        draw(ratios, caption, path)
        say(f"The chart is in {path}")


def main() -> None:
    options, began = parse_options(), time.monotonic()
    # The floors and the peers run in this process, so it gets the collector's settings of `serve`.
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)
    try:
        results, hardware = uvloop.run(measure(options))
    except WrongResult as error:
        sys.exit(f"The run failed. {error}")
    except (KeyboardInterrupt, asyncio.CancelledError):
        sys.exit(130)
    size = "" if options.scale == 1 else f" At {options.scale:g} times the full size."
    print_tables(results)
    print(f"Measured on {hardware}, in {time.monotonic() - began:.0f} seconds.{size}")
    print("Count and order were right in every pass.")
    draw_chart(results, f"{hardware}.{size}", options.chart)


if __name__ == "__main__":
    main()

"""`make bench`: runs the rows, prints and saves their results, and draws the chart."""

import argparse
import asyncio
import gc
import signal
import sys
import time
import traceback
from contextlib import AsyncExitStack
from pathlib import Path

import aiohttp
import msgspec
import uvloop

from benchmarks import report
from benchmarks.generator import running_generator
from benchmarks.machine import describe_machine
from benchmarks.markdown import REFERENCE, write_section
from benchmarks.receiver import allow_many_connections, running_receiver
from benchmarks.results import RATE, Measured, Ratio
from benchmarks.rig import ROUNDS, Rig, say
from benchmarks.rows import GROUPS, QUICK, ROWS

Saved = dict[str, Measured]

_PAGE = REFERENCE / "performance.md"
_ROW_SECONDS = 600


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Measures Inorder.")
    add, choose = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    choose("--only", metavar="NAME[,NAME]", help=f"of: {', '.join(ROWS)}")
    choose("--quick", action="store_true", help=f"only {', '.join(QUICK)}")
    choose("--saved", action="store_true", help="measure nothing, and report the saved results")
    add("--rounds", metavar="N", type=int, help=f"default: up to {ROUNDS} in most rows")
    add("--scale", metavar="F", type=float, default=1, help="multiplies the amount of work")
    add("--chart", metavar="PATH", type=Path, default="build/performance.svg", help="SVG or PNG")
    add("--write-docs", action="store_true", help=f"put the tables and chart in {_PAGE.name}")
    # Not the temporary folder, which may be in memory and make every commit free.
    add("--data-dir", metavar="DIR", type=Path, default="build", help="on the disk to measure")
    options = parser.parse_args()
    if options.only is not None:
        options.only = [name.strip() for name in options.only.split(",")]
    else:
        options.only = [] if options.saved else QUICK if options.quick else list(ROWS)
    if unknown := [name for name in options.only if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}; choose from {', '.join(ROWS)}")
    if not 0 < options.scale <= 100:
        parser.error("--scale must be above 0, and at most 100")
    if options.write_docs and options.scale != 1:
        parser.error("--write-docs takes only figures at full size, so leave out --scale")
    if options.rounds is not None and options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if options.chart.suffix not in (".svg", ".png"):
        parser.error("--chart must end in .svg or .png")
    return options


async def measure(options: argparse.Namespace, saved: Saved, file: Path) -> None:
    """Prints and saves each row as it completes. A row that fails does not stop the others."""
    if task := asyncio.current_task():  # Unwinds as Ctrl-C does, so that no server is left behind.
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    machine = describe_machine()
    async with AsyncExitStack() as stack:
        receiver = stack.enter_context(running_receiver())
        generator = stack.enter_context(running_generator())
        http = await stack.enter_async_context(aiohttp.ClientSession())
        rig = Rig(receiver, generator, http, stack, options.data_dir, options.scale, options.rounds)
        for name in (name for name in ROWS if name in options.only):
            say(name)
            row = saved[name] = await _measure_row(rig, name, machine)
            file.write_bytes(msgspec.json.encode(saved))
            say(f"  {row.seconds:.0f} s")
            tables = report.results_table({name: row}), report.notes_table({name: row})
            say("".join(f"\n{each}\n" for each in tables if each))


async def _measure_row(rig: Rig, name: str, machine: str) -> Measured:
    began = time.monotonic()
    rig.notes.clear()
    try:
        async with asyncio.timeout(_ROW_SECONDS * max(rig.scale, 1) * (rig.rounds or 1)):
            results = [*await ROWS[name](rig), *rig.notes.values()]
    except Exception as error:
        if (task := asyncio.current_task()) and task.cancelling():
            raise asyncio.CancelledError from error  # It failed while Ctrl-C was unwinding it.
        traceback.print_exc()
        why = " ".join(f"{type(error).__name__}: {error}".split())
        return Measured([], machine, time.monotonic() - began, why)
    return Measured(results, machine, time.monotonic() - began)


def tables(saved: Saved) -> str:
    parts = [
        (title, report.results_table({name: saved[name] for name in group if name in saved}))
        for title, group in GROUPS.items()
    ]
    parts.append(("Other figures", report.notes_table(saved)))
    return "\n\n".join(f"### {title}\n\n{text}" for title, text in parts if text)


def draw_chart(saved: Saved, path: Path) -> None:
    from benchmarks.chart import draw  # Late, so that no measured process carries matplotlib.

    results = (result for row in saved.values() for result in row.results)
    if ratios := [r for r in results if isinstance(r, Ratio) and r.unit == RATE]:
        draw(ratios, "; ".join(sorted({row.machine for row in saved.values()})), path)
        say(f"The chart is in {path}")


def main() -> None:
    options = parse_options()
    options.data_dir.mkdir(parents=True, exist_ok=True)
    size = "" if options.scale == 1 else f"-{options.scale:g}"
    file = options.data_dir / f"results{size}.json"
    saved = msgspec.json.decode(file.read_bytes(), type=Saved) if file.exists() else {}
    # The floors and the peers run in this process, so it gets the collector's settings of `serve`.
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)
    allow_many_connections()
    try:
        if options.only:
            uvloop.run(measure(options, saved, file))
    except (KeyboardInterrupt, asyncio.CancelledError):
        sys.exit(130)
    saved = {name: saved[name] for name in ROWS if name in saved}
    if not saved:
        sys.exit(f"There are no results in {file}. Run `make bench` first.")
    overview = report.overview(saved, list(ROWS))
    print(f"{overview}\n\n{tables(saved)}")
    draw_chart(saved, options.chart)
    if options.write_docs:
        draw_chart(saved, _PAGE.with_suffix(".svg"))
        chart = "![Each rate beside its reference](performance.svg)"
        write_section(_PAGE, "results", f"{overview}\n\n{chart}\n\n{tables(saved)}")
    sys.exit(any(saved[name].error for name in options.only))


if __name__ == "__main__":
    main()

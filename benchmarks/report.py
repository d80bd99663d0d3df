"""Writes results as Markdown."""

import os
import platform
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median

import psutil

from benchmarks.results import Limit, Note, Ratio

TIMES = "\N{MULTIPLICATION SIGN}"

_COLUMNS = ["Work", "Inorder", "Reference", "Its figure", "Ratio", "Spread", "Target", "Result"]


def number(value: float) -> str:
    """Three significant digits, and never an exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.6f}".rstrip("0").rstrip(".")


def target_of(result: Ratio | Limit) -> str:
    unit = TIMES if isinstance(result, Ratio) else f" {result.unit}"
    return f"{result.target.sign} {number(result.target.bound)}{unit}"


def results_table(results: Iterable[Ratio | Limit]) -> str:
    return _table(_COLUMNS, map(_cells, results))


def notes_table(notes: Iterable[Note]) -> str:
    ordered = sorted(notes, key=lambda note: note.unit)
    return _table(["What", "Figure"], ([n.work, f"{number(n.value)} {n.unit}"] for n in ordered))


def hardware(postgres_version: str | None) -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    parts = [
        f"{cores} cores of {_processor()}",
        f"{psutil.virtual_memory().total / (1 << 30):.0f} GiB of memory",
        f"{platform.system()} on {platform.machine()}",
        f"Python {platform.python_version()}",
    ]
    if postgres_version:
        parts.append(f"PostgreSQL {postgres_version} with durability on")
    return ", ".join(parts)


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or "an unnamed processor"


def _cells(result: Ratio | Limit) -> list[str]:
    verdict = [target_of(result), "met" if result.met else "**missed**"]
    if isinstance(result, Limit):
        return [result.work, f"{number(result.value)} {result.unit}", "", "", "", "", *verdict]
    ours, theirs = (f"{number(median(its))} {result.unit}" for its in (result.ours, result.theirs))
    ratio, spread = number(result.value) + TIMES, " to ".join(map(number, result.spread))
    return [result.work, ours, result.reference, theirs, ratio, spread, *verdict]


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [columns, ["---"] * len(columns), *rows])

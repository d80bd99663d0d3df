"""Writes results as Markdown."""

from collections.abc import Mapping
from statistics import median

from benchmarks.markdown import table
from benchmarks.results import Limit, Measured, Note, Ratio

TIMES = "\N{MULTIPLICATION SIGN}"

Rows = Mapping[str, Measured]

_COLUMNS = ["Row", "Work", "Inorder", "Reference", "Its figure", "Ratio", "Spread", "Target"]


def number(value: float) -> str:
    """Three significant digits, and never an exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.6f}".rstrip("0").rstrip(".")


def target_of(result: Ratio | Limit) -> str:
    if result.target is None:
        return "none"
    unit = TIMES if isinstance(result, Ratio) else f" {result.unit}"
    text = f"{result.target.sign} {number(result.target.bound)}{unit}"
    under = result.target.or_under
    return f"{text} or < {number(under)} {result.unit}" if under else text


def results_table(rows: Rows) -> str:
    """Empty if the rows have only notes."""
    lines = []
    for name, row in rows.items():
        if row.error:
            lines.append([f"`{name}`", f"**Failed:** {row.error}", *[""] * (len(_COLUMNS) - 2)])
        lines += ([f"`{name}`", *_cells(r)] for r in row.results if not isinstance(r, Note))
    return table(_COLUMNS, lines) if lines else ""


def notes_table(rows: Rows) -> str:
    lines = [
        [f"`{name}`", note.work, f"{number(note.value)} {note.unit}"]
        for name, row in rows.items()
        for note in row.results
        if isinstance(note, Note)
    ]
    return table(["Row", "What", "Figure"], lines) if lines else ""


def overview(rows: Rows, all_names: list[str]) -> str:
    """Where the rows were measured, and which miss a target, failed or are missing."""
    machines = "; and on ".join(sorted({row.machine for row in rows.values()}))
    judged = [
        (name, result.met)
        for name, row in rows.items()
        for result in row.results
        if not isinstance(result, Note) and result.target
    ]
    seconds = sum(row.seconds for row in rows.values())
    sentences = [
        f"Measured on {machines}. The rows took {seconds:.0f} seconds.",
        f"{sum(met for _, met in judged)} of {len(judged)} targets are met.",
    ]
    for what, names in (
        ("Rows that miss a target", list(dict.fromkeys(name for name, met in judged if not met))),
        ("Rows that failed", [name for name, row in rows.items() if row.error]),
        ("Rows that were not measured", [name for name in all_names if name not in rows]),
    ):
        if names:
            sentences.append(f"{what}: {', '.join(f'`{name}`' for name in names)}.")
    return "\n".join(sentences)


def _cells(result: Ratio | Limit) -> list[str]:
    target = target_of(result)
    if result.target:
        target += ": met" if result.met else ": **missed**"
    if isinstance(result, Limit):
        return [result.work, f"{number(result.value)} {result.unit}", "", "", "", "", target]
    ours, theirs = (f"{number(median(its))} {result.unit}" for its in (result.ours, result.theirs))
    spread = " to ".join(map(number, result.spread)) if len(result.ours) > 1 else "one round"
    return [
        result.work,
        ours,
        result.reference,
        theirs,
        number(result.value) + TIMES,
        spread,
        target,
    ]

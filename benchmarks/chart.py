"""Draws each rate beside its reference's."""

from pathlib import Path
from statistics import median
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from benchmarks.report import TIMES, number, target_of
from benchmarks.results import RATE, Ratio

_OURS, _THEIRS, _MISSED, _TEXT = "#0b62c4", "#8a929c", "#c0281c", "#1f2328"
# The same figures give the same file.
_STYLE: dict[Any, Any] = {"font.size": 9, "svg.hashsalt": "inorder", "text.color": _TEXT}


def draw(ratios: list[Ratio], caption: str, path: Path) -> None:
    with rc_context(_STYLE):
        figure = Figure(figsize=(10.5, 1.6 + 0.46 * len(ratios)), layout="constrained")
        axes = figure.subplots()
        for line, ratio in enumerate(ratios):
            _draw_line(axes, line, ratio)
        _label(axes, ratios)
        figure.suptitle("Inorder beside its references, with 1 KiB events", weight="bold")
        figure.supxlabel(caption, size=7.5, color=_THEIRS)
        path.parent.mkdir(parents=True, exist_ok=True)
        metadata = {"Date": None, "Creator": None} if path.suffix == ".svg" else None
        figure.savefig(path, metadata=metadata, dpi=130)


def _draw_line(axes: Axes, line: int, ratio: Ratio) -> None:
    ours, theirs = median(ratio.ours), median(ratio.theirs)
    axes.plot([theirs, ours], [line, line], color=_THEIRS, linewidth=1)
    axes.plot(theirs, line, "o", color=_THEIRS, fillstyle="none", markersize=10, label="Reference")
    axes.plot(ours, line, "o", color=_OURS, markersize=6, label="Inorder")
    for value, color, on_right in ((ours, _OURS, ours >= theirs), (theirs, _TEXT, ours < theirs)):
        axes.annotate(
            number(value),
            (value, line),
            xytext=(9 if on_right else -9, 0),
            textcoords="offset points",
            ha="left" if on_right else "right",
            va="center",
            color=color,
        )
    verdict = f"{number(ratio.value)}{TIMES}"
    if ratio.target:
        verdict += f"\n{target_of(ratio)} {'met' if ratio.met else 'missed'}"
    color = _TEXT if ratio.met else _MISSED
    axes.text(1.02, line, verdict, transform=axes.get_yaxis_transform(), va="center", color=color)


def _label(axes: Axes, ratios: list[Ratio]) -> None:
    rates = [median(its) for ratio in ratios for its in (ratio.ours, ratio.theirs)]
    axes.set_xscale("log")
    axes.set(xlim=(min(rates) / 3, max(rates) * 4), ylim=(len(ratios) - 0.5, -0.5))
    axes.set_xlabel(f"{RATE}, on a logarithmic scale")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    axes.set_yticks(range(len(ratios)), [f"{r.work}\nvs {r.reference}" for r in ratios])
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(axis="x", color="#e6e8eb")
    axes.spines[["top", "right", "left"]].set_visible(False)
    theirs, ours = axes.get_legend_handles_labels()[0][:2]
    axes.legend(
        handles=[ours, theirs], loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False
    )

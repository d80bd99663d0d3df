"""Lays a table out within a width. Text is wrapped or moved to the next line, but never cut."""

import re
from collections.abc import Iterator, Sequence
from itertools import zip_longest

from rich.cells import cell_len, chop_cells

from inorder.cli.shared.terminal import Coloured, Whole

GAP = "  "
_INDENT = "    "
_NARROWEST = 12
# The last column needs this much room for its text to be wrapped in place.
_READABLE = 40

Row = Sequence[Coloured]


def fit(table: Sequence[Row], width: int) -> Iterator[Row]:
    """The lines to print, as padded cells that are to be joined with `GAP`.

    The last column is for free text, and goes below its row if there is no room beside it.
    """
    if not table:
        return
    columns = list(zip(*table, strict=True))[:-1]
    # The first cell of the last column is its heading, which should stay on the first line.
    widths = _widths(columns, width - min(cell_len(table[0][-1].text), _NARROWEST))
    room = width - sum(widths) - len(GAP) * len(widths)
    for *cells, last in table:
        longest_word = max(map(cell_len, last.text.split()), default=0)
        beside = cell_len(last.text) <= room or room >= max(_READABLE, longest_word)
        wrapped = [_wrap(cell, each) for cell, each in zip(cells, widths, strict=True)]
        wrapped.append(_wrap(last, room) if beside else [])
        for line in zip_longest(*wrapped, fillvalue=Coloured("", None)):
            yield _padded(list(line), widths)
        if not beside:
            for text, colour in _wrap(last, width - len(_INDENT)):
                yield [Coloured(_INDENT + text, colour)]


def _widths(columns: Sequence[Row], width: int) -> list[int]:
    """Narrows the widest columns until all fit. Cells that should stay whole go last."""
    widths = [min(max(cell_len(cell.text) for cell in column), width) for column in columns]
    floors = [_floor(column, width // 2) for column in columns]
    for _ in range(sum(widths) + len(GAP) * len(widths) - width):
        indexes = range(len(widths))
        narrowable = [index for index in indexes if widths[index] > floors[index]]
        widths[max(narrowable or indexes, key=widths.__getitem__)] -= 1
    return widths


def _floor(column: Row, limit: int) -> int:
    whole = [cell_len(cell.text) for cell in column if isinstance(cell.text, Whole)]
    return max([_NARROWEST, *(each for each in whole if each <= limit)])


def _wrap(cell: Coloured, width: int) -> list[Coloured]:
    if cell_len(cell.text) <= width:
        return [cell]
    lines = [""]
    for word in re.findall(r" *[^ ]+", cell.text):
        if cell_len(lines[-1] + word) <= width:
            lines[-1] += word
        else:
            lines += chop_cells(word.lstrip(" "), width)
    return [Coloured(line, cell.colour) for line in lines if line]


def _padded(line: list[Coloured], widths: Sequence[int]) -> Row:
    while len(line) > 1 and not line[-1].text:
        line.pop()
    padded = [
        Coloured(text + " " * (width - cell_len(text)), colour)
        for (text, colour), width in zip(line[:-1], widths, strict=False)
    ]
    return [*padded, line[-1]]

"""All output goes through here, so that no user's text can control the terminal."""

import os
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TextIO

import typer

from inorder.cli.shared.errors import Failed

_TABLE_WIDTH = 100
_NARROWEST_TABLE = 60
# Control codes, characters that reorder or break a line, and those that cannot be encoded.
_UNSAFE = "\x7f-\x9f\u2028-\u202e\u2066-\u2069"
_UNPRINTABLE = re.compile(f"[\x00-\x1f{_UNSAFE}\ud800-\udfff]")
_UNPRINTABLE_IN_JSON = re.compile(f"[{_UNSAFE}]")


class Whole(str):
    """Text that a table keeps on one line, such as an id that someone may copy."""


class Coloured(NamedTuple):
    text: str
    colour: str | None


def good(text: str) -> Coloured:
    return Coloured(text, "green")


def doubtful(text: str) -> Coloured:
    return Coloured(text, "yellow")


def bad(text: str) -> Coloured:
    return Coloured(text, "red")


def faint(text: str) -> Coloured:
    return Coloured(text, "bright_black")


def printable(text: str) -> str:
    """The escapes are JSON's, so that printed data still reads as the same value."""
    escaped = _UNPRINTABLE.sub(_escape, text)
    return Whole(escaped) if isinstance(text, Whole) else escaped


def say(*parts: object) -> None:
    _write(sys.stdout, map(_cell, parts), " ")


def note(*parts: object) -> None:
    """Writes to standard error, so that a script that reads the output does not see it."""
    _write(sys.stderr, map(_cell, parts), " ")


def warn(*sentences: str) -> None:
    for sentence in sentences:
        note(doubtful("Warning:"), sentence)


def print_json(value: object) -> None:
    import msgspec

    _write_bytes(_escaped(msgspec.json.format(msgspec.json.encode(value))))


def print_raw(json: bytes) -> None:
    """Byte for byte, unless a terminal would read it."""
    _write_bytes(_escaped(json) if sys.stdout.isatty() else json)


def print_document(text: str) -> None:
    """TOML, YAML or JSON, in UTF-8 whatever the locale. Their writers escape the other codes."""
    print_raw(text.removesuffix("\n").encode())


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Fits the terminal, or 100 columns if there is none."""
    from inorder.cli.shared.layout import GAP, fit

    table = [[_cell(value) for value in row] for row in rows]
    if headings:
        table.insert(0, [faint(heading.upper()) for heading in headings])
    width = max(shutil.get_terminal_size((_TABLE_WIDTH, 0)).columns, _NARROWEST_TABLE)
    for line in fit(table, width):
        _write(sys.stdout, line, GAP)


def print_facts(facts: Mapping[str, object]) -> None:
    """Names and their values. Those that are None are left out."""
    print_table((), [(faint(name), value) for name, value in facts.items() if value is not None])


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def progress_bar(label: str, total: int | None) -> Iterator[Callable[[int, str], None]]:
    """Yields a function that takes the amount done and a remark. Only a terminal gets a bar."""
    if not sys.stderr.isatty():
        yield lambda done, remark: None
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.fields[remark]}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(printable(label), total=total, remark="")
        yield lambda done, remark: bar.update(task, completed=done, remark=printable(remark))


def _escape(found: re.Match[str]) -> str:
    return f"\\u{ord(found[0]):04x}"


def _escaped(json: bytes) -> bytes:
    text = json.decode(errors="replace").replace("\r", "")
    return _UNPRINTABLE_IN_JSON.sub(_escape, text).encode()


def _cell(value: object) -> Coloured:
    if isinstance(value, Coloured):
        return Coloured(printable(value.text), value.colour)
    if isinstance(value, str):
        return Coloured(printable(value), None)
    return Coloured("-" if value is None else printable(str(value)), None)


def _write(stream: TextIO, cells: Iterable[Coloured], gap: str) -> None:
    paint = stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    texts = [typer.style(text, fg=colour) if paint and colour else text for text, colour in cells]
    line = gap.join(texts).encode(stream.encoding, "backslashreplace").decode(stream.encoding)
    with _writing(stream):
        stream.write(line + "\n")


def _write_bytes(line: bytes) -> None:
    with _writing(sys.stdout):
        sys.stdout.buffer.write(line + b"\n")


@contextmanager
def _writing(stream: TextIO) -> Iterator[None]:
    try:
        yield
        stream.flush()
    except OSError as error:
        if stream is not sys.stdout:
            raise
        # Otherwise Python would flush the buffer again on exit, and print a second error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise Failed(f"Cannot write to standard output: {error.strerror}.") from None

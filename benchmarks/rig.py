"""What the rows share, and the way in which their sides take turns."""

import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import TypeVar

import aiohttp

from benchmarks.events import RARE_EVERY, STREAMS
from benchmarks.floors import CURSOR_TABLE
from benchmarks.generator import Generator
from benchmarks.loading import load_log
from benchmarks.receiver import Receiver
from benchmarks.results import Note
from benchmarks.serve import Serve, running_serve

T = TypeVar("T")

SHARED_LOG = 100_000
LONG_LOG = 1_000_000
# Enough for the lanes of a scaled-down run not to reach the end.
_SHORTEST_LOG = 30_000
ROUNDS = 5
FEW_ROUNDS = 3
_CHECKED_SHARE = 0.2


def say(text: str) -> None:
    """Progress. Standard output holds only the report."""
    print(text, file=sys.stderr, flush=True)


@dataclass(frozen=True)
class Turn:
    """One run of one side. The checking pass is short, reads every event and is not timed."""

    scale: float
    checking: bool

    def size(self, full: int, unit: int = 1) -> int:
        """A whole number of `unit`, and at least two, since a rate needs two requests."""
        share = self.scale * (_CHECKED_SHARE if self.checking else 1)
        return max(2, round(full * share / unit)) * unit

    def seconds(self, full: float) -> float:
        return full * (_CHECKED_SHARE if self.checking else min(max(self.scale, 0.4), 1))


Side = Callable[[Turn], Awaitable[T]]


@dataclass
class Rig:
    receiver: Receiver
    generator: Generator
    http: aiohttp.ClientSession
    stack: AsyncExitStack
    folder: Path
    scale: float
    rounds: int | None
    notes: dict[str, Note] = field(default_factory=dict)
    _servers: dict[str, Serve] = field(default_factory=dict)

    @property
    def timed(self) -> Turn:
        return Turn(self.scale, checking=False)

    def note(self, work: str, value: float, unit: str) -> None:
        self.notes[f"{work} {unit}"] = Note(work, value, unit)

    @asynccontextmanager
    async def fresh(self, name: str) -> AsyncIterator[Serve]:
        """A process and a database of the row's own, so that its peak memory is the row's too."""
        async with running_serve(self.folder, self.http) as serve:
            say(f"  inorder serve ({name}): pid {serve.process.pid}")
            yield serve

    async def shared(self) -> Serve:
        """A server with a log to catch up on, started by the first row that needs it."""
        events = max(self.timed.size(SHARED_LOG, 500), _SHORTEST_LOG)
        return await self._with_log("the shared log", events, len(STREAMS))

    async def long(self) -> Serve:
        """The same with ten times the events, each in a stream of its own."""
        events = max(self.timed.size(LONG_LOG, RARE_EVERY), _SHORTEST_LOG)
        return await self._with_log("the long log", events, events)

    async def _with_log(self, name: str, events: int, streams: int) -> Serve:
        if name not in self._servers:
            serve, began = await self.stack.enter_async_context(self.fresh(name)), time.monotonic()
            await serve.db.execute(CURSOR_TABLE)
            await load_log(serve, events, streams=streams)
            say(f"  loaded {events:,} events in {time.monotonic() - began:.0f} s")
            self._servers[name] = serve
        return self._servers[name]

    async def interleave(self, *sides: Side[T], rounds: int = ROUNDS) -> list[list[T]]:
        """Each side's figures, round by round. The checking pass comes first, and warms up."""
        for side in sides:
            await side(Turn(self.scale, checking=True))
        figures: list[list[T]] = [[] for _ in sides]
        order = list(zip(sides, figures, strict=True))
        for number in range(self.rounds or rounds):
            for side, its in order:
                its.append(await side(self.timed))
            order.reverse()  # So that no side always runs after the same other one.
            say(f"  round {number + 1}: {' | '.join(_shown(its[-1]) for its in figures)}")
        return figures

    def costed(
        self, serve: Serve, work: str, events: Callable[[Turn], int], side: Side[T]
    ) -> Side[T]:
        """Notes the side's median CPU time for each event. A floor runs in this process."""
        costs: dict[str, list[float]] = {"Python": [], "PostgreSQL": []}

        def used() -> tuple[float, float]:
            return serve.cpu_seconds() + time.process_time(), serve.database_cpu_seconds()

        async def measured(turn: Turn) -> T:
            before = used()
            figure = await side(turn)
            if not turn.checking:
                for (name, its), start, end in zip(costs.items(), before, used(), strict=True):
                    its.append((end - start) / events(turn) * 1e6)
                    self.note(f"{work}, in {name}", median(its), "µs of CPU an event")
            return figure

        return measured

    @asynccontextmanager
    async def counting(
        self, serve: Serve, turn: Turn, work: str | None, events: int
    ) -> AsyncIterator[None]:
        """In the checking pass, notes the statements per event of `work`."""
        if not (work and turn.checking):
            yield
            return
        async with serve.counting() as count:
            yield
        self.note(work, count.statements / events, "statements an event")


def _shown(figure: object) -> str:
    if isinstance(figure, tuple):
        return " / ".join(map(_shown, figure))
    return f"{figure:,.2f}"

"""What the load generator and the receiver reach with nothing in between."""

from functools import partial
from statistics import median

from benchmarks.generator import flood
from benchmarks.receiver import Plan
from benchmarks.results import RATE, Note, Result
from benchmarks.rig import FEW_ROUNDS, Rig, Turn
from benchmarks.wire import Endpoint

# Connections, events a request, and events in all.
_SHAPES = {
    "1 connection, one event a request": (1, 1, 5000),
    "64 connections, one event a request": (64, 1, 32_000),
    "1 connection, 100 events a request": (1, 100, 50_000),
}


async def ceilings(rig: Rig) -> list[Result]:
    async def side(clients: int, size: int, events: int, turn: Turn) -> float:
        path = rig.receiver.new_path()
        await rig.receiver.expect([path], Plan())  # It records, as it does for any row.
        requests = turn.size(events // clients // size)
        endpoint = Endpoint(rig.receiver.url + path)
        figure = await rig.generator.run(flood, endpoint, clients, requests, size)
        await rig.receiver.take([path])
        return figure

    sides = [partial(side, *shape) for shape in _SHAPES.values()]
    figures = await rig.interleave(*sides, rounds=FEW_ROUNDS)
    return [
        Note(f"Ceiling of the load generator and the receiver: {shape}", median(its), RATE)
        for shape, its in zip(_SHAPES, figures, strict=True)
    ]

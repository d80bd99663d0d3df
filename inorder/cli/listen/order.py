"""Checks the order of deliveries in each lane, as a receiver should."""

from collections import defaultdict
from dataclasses import dataclass, field
from email.message import Message

from inorder.cli.shared.terminal import Coloured, bad, doubtful, good
from streams.events import Event


@dataclass
class OrderChecker:
    """Follows each request's previous position, so topics and gaps make no difference."""

    out_of_order: int = 0
    # The highest position that was accepted in each lane.
    _highest: defaultdict[int, int] = field(default_factory=lambda: defaultdict(int))

    def check(self, headers: Message, event: Event) -> Coloured:
        verdict = self._verdict(headers, event)
        prefix = "" if event.lane is None else f"lane {event.lane}, "
        return verdict._replace(text=prefix + verdict.text)

    def accept(self, headers: Message, event: Event) -> None:
        if _previous(headers) is not None:
            lane = event.lane or 0
            self._highest[lane] = max(self._highest[lane], event.position)

    def _verdict(self, headers: Message, event: Event) -> Coloured:
        previous, highest = _previous(headers), self._highest[event.lane or 0]
        if previous is None:
            return doubtful("replay" if headers["inorder-replay"] else "test")
        if event.position <= highest:
            return doubtful("repeat")
        # It is lower when a failover has lost events that this receiver already has.
        if previous <= highest:
            return good("in order")
        self.out_of_order += 1
        return bad(f"OUT OF ORDER: follows #{previous}, but #{highest} was accepted last")


def _previous(headers: Message) -> int | None:
    text = headers["inorder-lane-previous-position"] or headers["inorder-previous-position"]
    return None if text is None else int(text)

"""Sends records in batches, and knows at each moment which of them are in the log."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from base.errors import Conflict, InorderError, Invalid, Malformed, TooLarge
from inorder.cli.publish.rate_limit import RateLimitWaiter
from inorder.cli.shared.api import Api
from inorder.cli.shared.errors import TRANSIENT, Unreachable, located
from streams.events import Receipt

_BATCH_EVENTS = 1000
_BATCH_BYTES = 1 << 20
# Long enough for a server to restart.
_RETRY_SECONDS = (0.1, 0.4, 1, 2, 4)


class Outgoing(NamedTuple):
    number: int
    line: int
    json: bytes
    # Of the records up to and including this one.
    digest: str


class _Receipts(msgspec.Struct):
    data: list[Receipt]


class Tally(msgspec.Struct, rename="camel"):
    published: int = 0
    # The server had their ids already.
    duplicates: int = 0
    # Skipped by `--resume` or `--skip`.
    skipped: int = 0
    # Sent, but no response came.
    in_doubt: int = 0
    first_position: int | None = None
    last_position: int | None = None
    # Where the last record that is known to be in the log begins.
    last_line: int | None = None


@dataclass
class Upload:
    api: Api
    name: str
    # Called with the last record of each batch that is in the log.
    on_done: Callable[[Outgoing], None]
    tally: Tally
    _batch: list[Outgoing] = field(default_factory=list)
    _bytes: int = 0
    _waiter: RateLimitWaiter = field(default_factory=RateLimitWaiter)

    def add(self, record: Outgoing) -> None:
        if len(self._batch) >= _BATCH_EVENTS or self._bytes + len(record.json) > _BATCH_BYTES:
            self.flush()
        self._batch.append(record)
        self._bytes += len(record.json)

    def flush(self) -> None:
        batch, self._batch, self._bytes = self._batch, [], 0
        if batch:
            self._send(batch)

    def _send(self, batch: list[Outgoing]) -> None:
        """Halves a refused batch, to find the bad record and publish all those before it."""
        try:
            receipts = self._waiter.call(lambda: self._post(batch))
        except (Malformed, Invalid, TooLarge, Conflict) as error:
            if len(batch) == 1:
                raise located(error, f"{self.name}, line {batch[0].line}") from None
            self._send(batch[: len(batch) // 2])
            self._send(batch[len(batch) // 2 :])
        else:
            self._count(batch[-1], receipts)

    def _post(self, batch: list[Outgoing]) -> list[Receipt]:
        """Every record has an id by now, so sending it again is harmless."""
        events = [msgspec.Raw(each.json) for each in batch]
        body = events if len(events) > 1 else events[0]
        tally, waits = self.tally, list(_RETRY_SECONDS)
        # After a 429, an earlier try of this batch may still be in doubt.
        unanswered = min(tally.in_doubt, len(batch))
        while True:
            tally.in_doubt = len(batch)
            try:
                response: _Receipts = self.api.call("POST", "events", body, into=_Receipts)
                return response.data
            except TRANSIENT as error:
                if not isinstance(error, Unreachable):
                    unanswered = len(batch)
                tally.in_doubt = unanswered
                # If the server was never reached, the URL is probably wrong, so do not wait.
                if not waits or not (unanswered or tally.published or tally.duplicates):
                    raise
                time.sleep(waits.pop(0))
            except InorderError:
                tally.in_doubt = unanswered
                raise

    def _count(self, last: Outgoing, receipts: list[Receipt]) -> None:
        tally = self.tally
        if new := [receipt.position for receipt in receipts if not receipt.duplicate]:
            tally.first_position, tally.last_position = tally.first_position or new[0], new[-1]
        tally.published += len(new)
        tally.duplicates += len(receipts) - len(new)
        tally.last_line = last.line
        try:
            self.on_done(last)
        finally:
            tally.in_doubt = 0

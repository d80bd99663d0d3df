"""Tells this node and the others that there is something new to look at.

A hint may be lost. Whoever acts on one also polls, at `poll_seconds`.
"""

import asyncio
import logging
import os
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

from base.errors import Unavailable
from base.health import Health, Signal
from base.postgres.database import Address, Database
from base.postgres.hosts import describe

log = logging.getLogger("inorder")

Subject = Literal["log", "outbox", "system", "workers", "alerts"]

_CHANNEL = "inorder"
_NOTIFY = f"SELECT pg_notify('{_CHANNEL}', payload) FROM unnest($1::text[]) payload"
# PostgreSQL commits NOTIFYs one at a time, so a busy node sends few.
_GAP_SECONDS = 0.02
_PING_SECONDS = 3
_READ_ONLY = "SHOW transaction_read_only"


class Notifier:
    def __init__(self, db: Database, listen_at: Address, *, delay: float = 0) -> None:
        """`delay` lets this node's own deliveries reach the database before its NOTIFY does."""
        self._db = db
        self._listen_at = listen_at
        self._delay = delay
        self._node = os.urandom(4).hex()
        self._handlers: dict[str, list[Callable[[str], None]]] = defaultdict(list)
        self._unsent: set[str] = set()
        self._pending = Signal()
        self.listening = False

    @property
    def poll_seconds(self) -> float:
        return 1 if self.listening else 0.2

    def start(self, health: Health) -> None:
        health.spawn("notifier", self._notify())
        if self._listen_at.pooled:
            log.info("The database is behind a pooler and there is no direct URL, so nodes poll")
        else:
            health.spawn("listener", self._listen())

    def on(self, subject: Subject, handler: Callable[[str], None]) -> None:
        self._handlers[subject].append(handler)

    def send(self, subject: Subject, name: str = "") -> None:
        self._dispatch(subject, name)
        self.send_to_others(subject, name)

    def send_to_others(self, subject: Subject, name: str = "") -> None:
        self._unsent.add(f"{self._node} {subject} {name}")
        self._pending.set()

    async def flush(self) -> None:
        unsent, self._unsent = self._unsent, set()
        if unsent:
            with suppress(Unavailable):
                await self._db.run(_NOTIFY, list(unsent))

    def _dispatch(self, subject: str, name: str) -> None:
        for handler in self._handlers.get(subject, ()):
            handler(name)

    def _heard(self, _connection: object, _pid: int, _channel: str, payload: object) -> None:
        node, subject, name, *_ = [*str(payload).split(" "), "", ""]
        if node != self._node:
            self._dispatch(subject, name)

    async def _notify(self) -> None:
        while True:
            await self._pending.wait(None)
            await asyncio.sleep(self._delay)
            await self.flush()
            await asyncio.sleep(_GAP_SECONDS)

    async def _listen(self) -> None:
        warned = False
        while True:
            try:
                await self._listen_until_lost()
            except Exception as error:
                if self.listening or not warned:
                    log.warning("LISTEN is down (%s); polling meanwhile", describe(error))
                warned = True
            self.listening = False
            await asyncio.sleep(0.5)

    async def _listen_until_lost(self) -> None:
        connection = await self._listen_at.connect()
        try:
            closed = Signal()
            connection.add_termination_listener(closed.set)
            await connection.add_listener(_CHANNEL, self._heard)
            self.listening = True
            hosts = self._listen_at.hosts
            while hosts.is_current(connection):
                await closed.wait(_PING_SECONDS)
                # A silent connection looks idle until it is asked something, and so does a
                # connection to a demoted primary, where no notification will ever arrive.
                read_only = await connection.fetchval(_READ_ONLY, timeout=_PING_SECONDS)
                if read_only == "on":
                    hosts.distrust(connection)
        finally:
            connection.terminate()

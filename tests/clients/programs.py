"""Runs the example receivers, and reads what they have stored."""

import asyncio
import sqlite3
import sys
from contextlib import closing

from tests.clients.node import ROOT
from tests.support.nodes import free_port
from tests.support.waiting import until

EXAMPLES = ROOT / "examples"
SECRET = "whsec_" + "c2VjcmV0" * 4


class Example:
    """`start` again after `kill` brings it back on the same port."""

    def __init__(self, start, words, **variables):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}/"
        self._start = start
        self._words = [str(word).replace("{port}", str(self.port)) for word in words]
        self._variables = variables

    async def start(self, secret=SECRET):
        variables = {"WEBHOOK_SECRET": secret, "PORT": self.port, **self._variables}
        self.command = self._start(self._words, **variables)
        await until(self._listening, lambda: f"the receiver: {self.command.err}")
        return self

    def kill(self):
        self.command.close()

    async def _listening(self):
        assert self.command.popen.poll() is None, self.command.err
        try:
            _, writer = await asyncio.open_connection("127.0.0.1", self.port)
        except OSError:
            return False
        writer.close()
        return True


def sqlite_rows(path, query):
    with closing(sqlite3.connect(path, timeout=30)) as db:
        return [row[0] for row in db.execute(query)]


async def audited_example(name, start, folder, sql, database, node_app=None):
    """Returns an example that is not started yet, and a function that lists the ids it stored."""
    if name == "express":
        # The example's own table would not show the order of its rows.
        await sql.execute("CREATE TABLE audit (id text, type text, number serial)")

        async def from_postgres():
            return [row["id"] for row in await sql.fetch("SELECT id FROM audit ORDER BY number")]

        program = ["node", node_app / "receiver.mjs"]
        return Example(start, program, DATABASE_URL=database), from_postgres

    path = folder / "receiver.db"

    async def from_sqlite():
        if not sqlite_rows(path, "SELECT name FROM sqlite_master WHERE name = 'audit'"):
            return []
        return await asyncio.to_thread(sqlite_rows, path, "SELECT id FROM audit ORDER BY rowid")

    program = {
        "plain": [EXAMPLES / "receiver.py"],
        "fastapi": ["-m", "uvicorn", "--port", "{port}", "receiver_fastapi:app"],
    }[name]
    return Example(start, [sys.executable, *program]), from_sqlite

"""Runs jobs in one `child.py`, and replaces the process when a job ends it."""

import asyncio
import marshal
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

from base.errors import Overloaded

_COMMAND = (sys.executable, "-P", str(Path(__file__).with_name("child.py")))
_OUT_OF_TIME = -signal.SIGPROF
# The child's own status, a failed allocation in native code, and a stack overflow.
_OUT_OF_MEMORY = (3, -signal.SIGABRT, -signal.SIGSEGV, -signal.SIGBUS)
# The child limits its own processor time. This ends one that is not running at all.
_PATIENCE = 60


class Job(NamedTuple):
    schema: bytes
    values: list[bytes]
    # Asks for each value's path and reason, in place of whether it is valid.
    explain: bool = False


class Result(NamedTuple):
    schema_error: str | None
    values: list[Any]
    seconds: float


class OverLimit(Exception):
    """The job needed more time or memory than it was given."""


class SchemaProcess:
    """Starts on first use. Jobs take turns in the order of arrival."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._turn = asyncio.Lock()
        self._child: tuple[subprocess.Popen[bytes], socket.socket] | None = None

    async def run(self, job: Job, seconds: float) -> Result:
        """The limits apply to each MiB of a job that is larger than that."""
        scale = max(1, sum(map(len, job.values)) / (1 << 20))
        limits = (seconds * scale, int(self._memory * scale))
        message = marshal.dumps(limits) + marshal.dumps(tuple(job))
        async with self._turn:
            while True:
                fresh = self._child is None
                try:
                    async with asyncio.timeout(_PATIENCE * scale):
                        return await self._exchange(message)
                except (EOFError, OSError):
                    status = self.close()
                except BaseException:
                    self.close()
                    raise
                if status == _OUT_OF_TIME or (fresh and status in _OUT_OF_MEMORY):
                    raise OverLimit
                # Earlier jobs may have filled its memory, so only a fresh process counts.
                if fresh:
                    raise Overloaded(
                        f"The process that checks JSON Schemas failed (exit status {status}). "
                        "Nothing was stored; send the request again."
                    )

    def close(self) -> int | None:
        """Ends the process, and returns its exit status."""
        if self._child is None:
            return None
        (process, channel), self._child = self._child, None
        process.kill()
        channel.close()
        return process.wait()

    async def _exchange(self, message: bytes) -> Result:
        self._child = self._child or _start()
        loop, channel = asyncio.get_running_loop(), self._child[1]
        await loop.sock_sendall(channel, message)
        received = b""
        while len(received) < 4 + int.from_bytes(received[:4]):
            if not (more := await loop.sock_recv(channel, 1 << 16)):
                raise EOFError
            received += more
        return Result(*marshal.loads(received[4:]))


def _start() -> tuple["subprocess.Popen[bytes]", socket.socket]:
    ours, theirs = socket.socketpair()
    with theirs:
        process = subprocess.Popen(
            _COMMAND,
            stdin=theirs.fileno(),
            stdout=theirs.fileno(),
            stderr=subprocess.DEVNULL,
            env={name: v for name, v in os.environ.items() if not name.startswith("INORDER_")},
            # Ctrl-C must not reach it before the server has finished its requests. It exits by
            # itself when the socket closes.
            start_new_session=True,
        )
    ours.setblocking(False)
    return process, ours

"""Puts each library behind one interface, so that one test covers all three.

`await driver.publish(...)` takes Python's arguments and returns plain dicts in snake case. An
iterator is read into a list, up to `take` items.
"""

import asyncio
import dataclasses
import inspect
import itertools
import json
from collections.abc import Iterator
from functools import partial

import inorder_client
from inorder_client import AsyncClient, Client
from inorder_client._json import _camel_case, _renamed, _snake_case, dumps, to_api


class Driver:
    def __getattr__(self, method):
        return partial(self.call, method)


class BlockingDriver(Driver):
    def __init__(self, url, key, **options):
        self._client = Client(url, key, **options)

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        self._client.close()

    async def call(self, method, /, *arguments, take=None, **options):
        def call():
            result = getattr(self._client, method)(*arguments, **options)
            return list(itertools.islice(result, take)) if isinstance(result, Iterator) else result

        return _plain(await asyncio.to_thread(call))


class AsyncDriver(Driver):
    def __init__(self, url, key, **options):
        self._client = AsyncClient(url, key, **options)

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        await self._client.close()

    async def call(self, method, /, *arguments, take=None, **options):
        result = getattr(self._client, method)(*arguments, **options)
        if not inspect.isasyncgen(result):
            return _plain(await result)
        items = []
        async for item in result:
            items.append(item)
            if len(items) == take:
                break
        return _plain(items)


class NodeDriver(Driver):
    """Talks to `driver.mjs`, one line of JSON for each call."""

    def __init__(self, application, url, key, **options):
        self._command = ["node", application / "driver.mjs", url, key, dumps(to_api(options))]

    async def __aenter__(self):
        pipe = asyncio.subprocess.PIPE
        self._process = await asyncio.create_subprocess_exec(
            *self._command, stdin=pipe, stdout=pipe, limit=1 << 24
        )
        return self

    async def __aexit__(self, *_):
        self._process.kill()
        await self._process.communicate()

    async def call(self, method, /, *arguments, take=None, **options):
        arguments = [*arguments, to_api(options)] if options else arguments
        self._process.stdin.write(f"{dumps([_camel_case(method), arguments, take])}\n".encode())
        reply = json.loads(await self._process.stdout.readline())
        if "error" in reply:
            raise _error(**reply["error"])
        return reply.get("result") if method == "request" else _snake(reply.get("result"))


def _error(name, message, ids=None, detail=None, **facts):
    if name == "TypeError":
        return ValueError(message)
    error = getattr(inorder_client, name)(detail, **facts)
    error.ids = ids
    return error


def _snake(value):
    if isinstance(value, list):
        return [_snake(each) for each in value]
    return _renamed(value, _snake_case)


def _plain(value):
    if isinstance(value, list):
        return [_plain(each) for each in value]
    return dataclasses.asdict(value) if dataclasses.is_dataclass(value) else value

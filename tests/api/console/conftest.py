from contextlib import AsyncExitStack

import aiohttp
import pytest

from tests.api.console.visitor import Visitor


@pytest.fixture
async def visitor(api):
    """`await visitor(key)` is signed in with that key, and has cookies of its own."""
    async with AsyncExitStack() as stack:

        async def arrive(key=None):
            session = aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True))
            visitor = Visitor(await stack.enter_async_context(session), api.url)
            if key:
                await visitor.sign_in(key)
            return visitor

        yield arrive


@pytest.fixture
async def operator(api, visitor):
    return await visitor(api.key)

from contextlib import AsyncExitStack

import aiohttp
import pytest

from tests.api.console.browser import new_page
from tests.api.console.visitor import Visitor


@pytest.fixture
async def visitor(api):
    """`await visitor(key)` is signed in with that key, and has cookies of its own."""
    async with AsyncExitStack() as stack:

        async def arrive(key=None, node=api):
            session = aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True))
            visitor = Visitor(await stack.enter_async_context(session), node.url)
            if key:
                await visitor.sign_in(key)
            return visitor

        yield arrive


@pytest.fixture
async def operator(api, visitor):
    return await visitor(api.key)


@pytest.fixture
async def page():
    async with new_page() as page:
        yield page

from contextlib import AsyncExitStack

import pytest

from tests.support.proxy import Proxy


@pytest.fixture
async def proxy(database):
    """Ask for it before `node`, so that it outlives the nodes that use it."""
    async with Proxy(database) as proxy:
        yield proxy


@pytest.fixture
async def stack():
    async with AsyncExitStack() as stack:
        yield stack

import pytest

from base.postgres.connecting import reach
from inorder.server.distribute import distribute_database
from tests.citus.cluster import citus_cluster


@pytest.fixture
async def cluster():
    async with citus_cluster() as cluster:
        yield cluster


@pytest.fixture
async def distributed(cluster):
    """The cluster, with the tenants `default` and `acme` due to be on different workers."""
    await distribute_database(await reach(cluster.url, 30), 4, lossless=False)
    if await cluster.worker_of("default") is await cluster.worker_of("acme"):
        home = await cluster.worker_of("acme")
        await cluster.move("acme", next(each for each in cluster.workers if each is not home))
    assert await cluster.worker_of("default") is not await cluster.worker_of("acme")
    return cluster

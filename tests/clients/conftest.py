import pytest

from tests.clients.drivers import AsyncDriver, BlockingDriver, NodeDriver
from tests.clients.front import Front
from tests.clients.node import ROOT, node_application
from tests.inorder.cli.commands import Command
from tests.support.client import API_KEY
from tests.support.nodes import environment


@pytest.fixture(scope="session")
def node_app(tmp_path_factory):
    return node_application(tmp_path_factory)


@pytest.fixture(params=["python", "python-async", "node"])
def connect(request, stack):
    """`await connect(url, **options)` gives each library in turn, behind the same interface."""
    app = request.getfixturevalue("node_app") if request.param == "node" else None

    async def connect(url, key=API_KEY, **options):
        if app:
            return await stack.enter_async_context(NodeDriver(app, url, key, **options))
        kind = BlockingDriver if request.param == "python" else AsyncDriver
        return await stack.enter_async_context(kind(url, key, **options))

    return connect


@pytest.fixture
async def front(api):
    async with Front(api) as front:
        yield front


@pytest.fixture
def start(tmp_path):
    """`start(words, **variables)` runs a background program that can import the client."""
    commands = []

    def start(words, **variables):
        path = {"PYTHONPATH": f"{ROOT / 'clients/python'}:{ROOT / 'examples'}"}
        env = environment() | path | {name: str(value) for name, value in variables.items()}
        commands.append(Command(words, tmp_path, cwd=tmp_path, env=env))
        return commands[-1]

    yield start
    for command in commands:
        command.close()

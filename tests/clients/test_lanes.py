"""What the receiver guide says about lanes, against a real node."""

import pytest
from inorder_client import Receiver, SqliteStore

from tests.clients.programs import SECRET, sqlite_rows
from tests.support.waiting import until

KEYS = "stuvwxyz"


class Application:
    def __init__(self, path):
        self.path = path
        self.follow_seeks = True
        sqlite_rows(path, "CREATE TABLE handled (id text)")

    def respond(self, delivery):
        def handle(event, db):
            db.execute("INSERT INTO handled VALUES (?)", [event.id])

        store = SqliteStore(self.path)
        receiver = Receiver("app", SECRET, store, handle, follow_seeks=self.follow_seeks)
        return receiver.receive(delivery.body, delivery.headers).status

    def handled(self):
        """In the order of the keys, and within a key in the order of handling."""
        ids = sqlite_rows(self.path, "SELECT id FROM handled ORDER BY rowid")
        return sorted(ids, key=lambda id: id[0])

    def positions(self):
        return sqlite_rows(self.path, "SELECT position FROM inorder_positions")


@pytest.fixture
def application(receiver, tmp_path):
    application = Application(tmp_path / "app.db")
    receiver.respond = application.respond
    return application


async def publish(api, number, keys=KEYS):
    events = [{"stream": "s", "type": "t", "data": 1, "id": f"{k}{number}", "key": k} for k in keys]
    await api.post("/api/events", events)


def ids(*numbers):
    return [f"{key}{number}" for key in KEYS for number in numbers]


async def test_changes_of_lanes_repeat_nothing_and_a_seek_repeats_everything(
    api, receiver, application
):
    system = await api.system(receiver.url, webhook={"secret": SECRET})
    for number, lanes in enumerate([1, 4, 2, 1, 3]):
        await api.patch(system.path, {"lanes": lanes})
        await publish(api, number)
        await system.caught_up()
    assert len(application.positions()) > 1
    assert application.handled() == ids(0, 1, 2, 3, 4)

    await system.stop()
    await system.post("seek", {"to": "beginning"})
    await system.start()
    await system.caught_up()
    assert application.handled() == ids(0, 1, 2, 3, 4, 0, 1, 2, 3, 4)

    before = application.positions()
    await system.post("replay", {"eventId": "z1"})
    await until(lambda: application.handled()[-1] == "z1")
    assert application.positions() == before


async def test_a_restored_receiver_catches_up_without_repeating_other_lanes(
    api, receiver, application
):
    system = await api.system(receiver.url, webhook={"secret": SECRET}, lanes=2)
    await publish(api, 0)
    await system.caught_up()
    backup = application.path.read_bytes()
    await publish(api, 1, keys="s")
    await system.caught_up()
    application.path.write_bytes(backup)
    await publish(api, 2)
    assert (await system.halted())["failure"]["status"] == 409

    application.follow_seeks = False
    assert len(application.positions()) == 2
    await system.post("seek", {"to": min(application.positions())})
    await system.start()
    await system.caught_up()
    assert application.handled() == sorted([*ids(0, 2), "s1"])

"""The main job, against a real `inorder serve`."""

import asyncio
import json

from standardwebhooks import Webhook

from tests.support.client import System
from tests.support.mail import text_of

STREAMS = ("person", "user", "organisation")
TOPICS = {"/people": "person, user/mfa.*", "/accounts": "user, organisation"}


def matches(path, stream, type):
    if path == "/people":
        return stream == "person" or (stream == "user" and type.startswith("mfa."))
    return stream != "person"


async def publish_share(api, publisher, numbers, published):
    for n in numbers:
        stream, type = STREAMS[n % 3], ("mfa.enabled", "changed")[n % 2]
        data = f'{{"z": {publisher},  "a": {n}.10, "text": "é\\u0000😀"}}'.encode()
        body = b'{"stream": "%b", "type": "%b", "data": %b}' % (
            stream.encode(),
            type.encode(),
            data,
        )
        [receipt] = (await api.post("/api/events", data=body))["data"]
        published[receipt["position"]] = (stream, type, data, receipt["sequence"])


async def test_halt_email_crash_start_and_catch_up(serve, receiver, mail):
    process = await serve(lease_seconds=2)
    system = await process.api.system(retry={"schedule": [0.01, 0.02]})
    for path, topic in TOPICS.items():
        await system.add_webhook(receiver.url + path, topic)
    receiver.respond = lambda d: 503 if d.path == "/people" and d.position >= 700 else 200

    published = {}
    for numbers in (range(125), range(125, 250)):
        await asyncio.gather(*(publish_share(process.api, p, numbers, published) for p in range(8)))
        failure = (await system.halted())["failure"]
    assert sorted(published) == list(range(1, 2001))
    assert (failure["attempts"], failure["status"]) == (3, 503)
    await system.until(lambda status: status["alert"]["state"] == "sent")

    await process.kill()
    await process.start()
    system = System(process.api, system.id, system.webhooks)
    # Once another system has been sent the whole log, the halted one has had every chance too.
    second = await process.api.system(
        receiver.url + "/second", webhook={"startFrom": "beginning"}, batch={"maxEvents": 1000}
    )
    await second.caught_up()
    status = await system.status()
    assert (status["state"], status["failure"]) == ("halted", failure)
    assert status["cursor"] == failure["position"] - 1
    assert max(receiver.sent("/people") + receiver.sent("/accounts")) == failure["position"]

    receiver.respond = 200
    await system.start()
    await system.caught_up()
    for path, webhook in zip(TOPICS, system.webhooks, strict=True):
        expected = [p for p in sorted(published) if matches(path, *published[p][:2])]
        assert receiver.accepted(path) == expected
        previous = 0
        for delivery in receiver.at(path):
            envelope = Webhook(webhook["secret"]).verify(delivery.body, delivery.headers)
            stream, type, data, sequence = published[envelope["position"]]
            assert [envelope[f] for f in ("stream", "type", "sequence")] == [stream, type, sequence]
            assert data in delivery.body
            assert envelope["data"] == json.loads(data)
            assert int(delivery.headers["inorder-previous-position"]) == previous
            previous = delivery.position if delivery.accepted else previous
    [message] = mail.messages
    assert failure["eventId"] in text_of(message)

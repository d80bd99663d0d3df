"""Attempts, lanes and the history, as the console shows them."""

import asyncio
import html
import os
import re

from aiohttp import web

from tests.api.console.visitor import MARKUP


def attempt_links(page):
    return [link for link in page.links if "/attempts/" in link]


async def test_an_edit_does_not_rewrite_the_past(api, operator, receiver):
    receiver.respond = lambda sent: 200 if sent.path == "/ok" else 503
    down, ok = f"{receiver.url}/down", f"{receiver.url}/ok"
    system = await api.system(down)
    await api.publish("user/user.created", key="customer-7")
    await system.halted()
    await api.patch(system.webhook_path(), {"url": ok, "headers": {"X-Key": "s3cret"}})
    await api.patch(system.path, {"timeoutSeconds": 3})
    await system.post("seek", {"to": "beginning"})
    home = f"/systems/{system.id}"

    history = (await operator.open(f"{home}/history")).text
    assert f"url: {down} → {ok}" in history and "s3cret" not in history
    assert re.search(r"timeout seconds: \d+ → 3 ", history) and "Cursor moved by a seek" in history
    assert history.count(ok) == 1
    await system.start()
    await system.caught_up()
    listed = await operator.open(f"{home}/attempts")
    assert listed.text.count("user.created customer-7") == 2
    assert f"{down} (changed since)" in listed.text and f"{ok} (changed" not in listed.text
    new, old = [(await operator.open(link)).text for link in attempt_links(listed)]
    assert f"Sent to {down} The URL has changed since. It is now {ok}" in old
    assert "has changed" not in new and "s3cret" not in new


async def test_a_halted_system_says_that_its_new_url_has_not_been_tried(api, operator, receiver):
    receiver.respond = 503
    system = await api.system(f"{receiver.url}/down")
    await api.publish()
    await system.halted()
    await api.patch(system.webhook_path(), {"url": f"{receiver.url}/ok"})
    text = (await operator.open(f"/systems/{system.id}")).text
    assert f"Sent to {receiver.url}/down The URL has changed since" in text


async def test_an_attempt_shows_both_sides_and_a_curl_command(api, operator, receiver, visitor):
    receiver.respond = lambda _: web.Response(status=500, text=MARKUP, headers={"X-Trace": "t-1"})
    system = await api.system(f"{receiver.url}/a'b?c=$(d)")
    await api.publish(data=f"payload ' $HOME `id` {MARKUP}")
    await system.halted()
    [link] = attempt_links(await operator.open(f"/systems/{system.id}/attempts"))
    page = await operator.open(link)
    assert "x-trace: t-1" in page.text.lower() and "payload ' $HOME" in page.text

    [command] = re.findall(r'<pre id="curl">(.*?)</pre>', page.html, re.DOTALL)
    shell = await asyncio.create_subprocess_shell(
        html.unescape(command), env={"PATH": os.environ["PATH"]}
    )
    await shell.wait()
    original, repeated = receiver.requests
    assert (repeated.path, repeated.body) == (original.path, original.body)
    manager = await visitor((await api.new_key("manage")).key)
    assert "payload" not in (await manager.open(link)).html


async def test_a_system_shows_which_lane_blocks(api, operator, receiver):
    receiver.respond = lambda sent: 503 if b'"key":"stuck"' in sent.body else 200
    system = await api.system(receiver.url, lanes=4, retry={"schedule": [600]})
    await api.publish(key="stuck", count=3)
    lane = (await system.retrying())["failure"]["lane"]
    text = (await operator.open(f"/systems/{system.id}")).text
    assert f"Later events of lane {lane} are held back" in text
    assert f"Lane {lane}: HTTP 503" in text
    backlogs = re.findall(r"Lane (\d)(?: ✕)? (\d+) ", text)
    assert backlogs == [(str(n), "3" if n == lane else "0") for n in range(4)]


async def test_a_system_behind_a_slow_receiver_is_told_of_lanes(api, operator, receiver):
    receiver.respond = lambda _: asyncio.sleep(0.05, 200)
    system = await api.system(receiver.url)
    await api.publish(count=5000)
    await system.until(lambda status: status["suggestion"])
    page = await operator.open(f"/systems/{system.id}")
    assert "lanes" in page.text and f"/systems/{system.id}/settings#speed" in page.links

import json

from tests.inorder.cli.commands import link_to, make_gap


async def positions(cli, *words):
    result = await cli("tail", "--no-follow", "--jsonl", *words)
    return [json.loads(line)["position"] for line in result.out.splitlines()]


async def test_where_it_begins(cli, api, receiver, monkeypatch):
    assert await positions(cli) == []
    await api.publish("rare/x", count=3)
    await api.publish("common/x", count=1200)
    assert await positions(cli) == list(range(1194, 1204))
    assert await positions(cli, "rare", "-n", 2) == [2, 3]
    assert await positions(cli, "--from", "now") == []
    assert await positions(cli, "--from", 1201) == [1202, 1203]
    assert await positions(cli, "--from", "beginning") == list(range(1, 1204))
    await cli("tail", "--from", "yesterday", code=2)
    await cli("tail", "a b", "-n", 0, code=2)

    system = await api.system(receiver.url, "rare", start=False)
    monkeypatch.setenv("INORDER_API_KEY", (await api.new_key("read", systemId=system.id)).key)
    assert await positions(cli) == [1, 2, 3]


async def test_json_keeps_the_bytes_and_jsonl_keeps_the_lines(cli, api):
    data = '{"b": 1.10,\r\n  "a": "\u009b é"}'
    await api.post("/api/events", data=f'{{"stream":"s","type":"t","data":{data}}}'.encode())
    assert data in (await cli("tail", "--no-follow", "--json")).out
    assert '{"b":1.10,"a":"\u009b é"}}\n' in (await cli("tail", "--no-follow", "--jsonl")).out
    assert '{"b": 1.10, "a": "\\u009b é"}\n' in (await cli("tail", "--no-follow")).out


async def test_no_follow_ends_under_steady_traffic(cli, api):
    async with link_to(api) as link:
        link.before = api.publish
        found = await positions(cli, "--from", "beginning", "--server", link.url)
    assert found and found == list(range(1, len(found) + 1))


async def test_it_begins_at_a_time(cli, api, sql):
    await api.publish(count=2)
    between = await sql.fetchval("SELECT clock_timestamp()")
    await api.publish()
    assert await positions(cli, "--from", between.isoformat()) == [3]
    assert await positions(cli, "--from", "1h") == [1, 2, 3]
    assert await positions(cli, "--from", "2999-01-01 09:00", "--timezone", "UTC") == []
    assert "--timezone" in (await cli("tail", "--from", "2020-01-01 09:00", code=2)).err


async def test_it_reads_across_a_gap(cli, api):
    await api.publish(count=2)
    after = await make_gap(api)
    assert await positions(cli) == [1, 2]
    await api.publish()
    assert await positions(cli, "-n", 2) == [2, after]
    assert await positions(cli, "--from", 1) == [2, after]


async def test_a_type_given_as_a_topic_gets_a_warning(cli, api):
    await api.publish("user/user.created")
    result = await cli("tail", "--no-follow", "--topic", "user.created")
    assert "user/user.created" in result.err and result.out == ""
    assert (await cli("tail", "--no-follow", "user/user.created")).err == ""

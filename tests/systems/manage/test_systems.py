"""Creating, reading, changing and deleting systems and webhooks."""

import json

from aiohttp import web

NEW = {"name": "crm", "ownerEmail": "ops@example.com"}


async def test_a_new_system_is_stopped_and_has_the_default_policy(api):
    await api.publish(count=2)
    reply = await api.send("POST", "/api/systems", NEW)
    system = reply.json
    assert reply.status == 201
    assert system == await api.get(f"/api/systems/{system['id']}")
    assert system.pop("id").startswith("sys_") and system.pop("createdAt").endswith("Z")
    assert system == NEW | {
        "state": "stopped",
        "cursor": 2,
        "lag": 0,
        "lastDelivery": None,
        "failure": None,
        "alert": None,
        "haltedAt": None,
        "webhooks": [],
        "retry": {"schedule": [1, 4, 16, 60, 300, 900, 2400], "on": "transient"},
        "timeoutSeconds": 10,
        "onFailure": "halt",
        "haltAfter": 10,
        "autoRestartSeconds": None,
        "batch": None,
        "maxRequestsPerSecond": None,
        "lanes": 1,
        "laneBy": "key",
        "scope": None,
        "alertEmails": [],
        "warnAfterSeconds": None,
        "head": 2,
        "suggestion": None,
    }


async def test_a_change_touches_only_the_given_fields(api):
    system = await api.system(retry={"schedule": [0.5]}, batch={"maxEvents": 5}, timeoutSeconds=3)
    before = await system.status()
    changes = {"name": "erp", "haltAfter": None, "batch": None}
    after = await api.patch(system.path, changes | {"retry": {"on": "any"}})
    assert after == before | changes | {"retry": {"schedule": [0.5], "on": "any"}}


async def test_systems_are_listed_by_state_and_deleted(api, receiver):
    systems = [await api.system(receiver.url, name=f"s{n}", start=n % 2) for n in range(5)]
    await api.delete(systems[1].path)
    for query, expected in {
        "": "0234",
        "state=stopped": "024",
        "name=s3": "3",
        "search=S4": "4",
    }.items():
        listed = await api.listed(f"/api/systems?limit=2&{query}")
        assert [each["name"] for each in listed] == [f"s{n}" for n in expected]
    await api.refused(404, "GET", systems[1].path)
    await api.publish()
    await systems[3].caught_up()
    assert receiver.sent() == [1]


async def test_a_bad_system_is_refused_with_the_field(api):
    for fields, field, cause in (
        ({"ownerEmial": "x"}, "ownerEmial", "Did you mean `ownerEmail`?"),
        ({"owner_email": "x"}, "owner_email", "Did you mean `ownerEmail`?"),
        ({"retry": {"shedule": []}}, "retry.shedule", "Did you mean `schedule`?"),
        ({"batch": {"maxEvent": 1}}, "batch.maxEvent", "Did you mean `maxEvents`?"),
        ({"retry": {"schedule": [1, -1]}}, "retry.schedule[1]", "must be at least 0."),
        ({"retry": {"on": "always"}}, "retry.on", "transient"),
        ({"batch": {"maxEvents": 1001}}, "batch.maxEvents", "must be at most 1000."),
        ({"timeoutSeconds": 0}, "timeoutSeconds", "must be more than 0."),
        ({"timeoutSeconds": "5"}, "timeoutSeconds", "must be a number."),
        ({"haltAfter": 1.5}, "haltAfter", "must be a whole number."),
        ({"batch": 5}, "batch", "must be an object."),
        ({"retry": {"schedule": [1] * 1001}}, "retry.schedule", "must have at most"),
        ({"name": None}, "name", "must be a string."),
        ({"name": "a" * 1000}, "name", "is longer than"),
        ({"ownerEmail": "a@b.c\r\nBcc: x@y.z"}, "ownerEmail", "one plain address"),
        ({"ownerEmail": "a@b.c, d@e.f"}, "ownerEmail", "one plain address"),
        ({"name": " "}, "name", "blank"),
        ({"name": "a\0"}, "name", "NUL"),
    ):
        problem = await api.refused(422, "POST", "/api/systems", NEW | fields)
        assert problem["field"] == field and cause in problem["detail"], problem
    assert await api.listed("/api/systems") == []


async def test_a_bad_webhook_is_refused_with_the_field(api, receiver):
    system = await api.system()
    with_credentials = receiver.url.replace("//", "//a:b@")
    auth = {"username": "a", "password": "b"}
    for fields, field in (
        ({"url": "ftp://example.com"}, "url"),
        ({"url": "example.com/hook"}, "url"),
        ({"url": "http://"}, "url"),
        ({"url": "http://a b/"}, "url"),
        ({"url": "http://a..b/"}, "url"),
        ({"url": "http://[::1/"}, "url"),
        ({"url": "http://example.com:99999/"}, "url"),
        ({"url": "http://example.com/a\r\nX: y"}, "url"),
        ({"url": with_credentials, "basicAuth": auth}, "basicAuth"),
        ({"basicAuth": auth | {"username": "a:b"}}, "basicAuth"),
        ({"events": ["a"]}, "events"),
        ({"match": {"a": []}}, "match[...]"),
        ({"startFrom": "yesterday"}, "startFrom"),
        ({"startFrom": 1}, "startFrom"),
        ({"profile": "svix"}, "profile"),
        ({"headers": {"X-A": "a\r\nX-B: b"}}, "headers"),
        ({"headers": {"X A": "a"}}, "headers"),
        ({"headers": {"X-A": "a", "x-a": "b"}}, "headers"),
        ({"headers": {"Authorization": "a"}, "basicAuth": auth}, "headers"),
        *(
            ({"headers": {name: "x"}}, "headers")
            for name in ("Webhook-Id", "Inorder-Position", "X-Signature", "Host", "Content-Length")
        ),
    ):
        new = {"url": receiver.url, "topic": "*"} | fields
        assert (await api.refused(422, "POST", f"{system.path}/webhooks", new))["field"] == field
    missing = await api.refused(422, "POST", f"{system.path}/webhooks", {"url": receiver.url})
    assert missing["field"] == "topic"
    assert await system.listed("webhooks") == []


async def test_start_from_takes_now_beginning_a_position_or_a_time(api, receiver):
    for _ in range(4):
        await api.publish()
    second = (await api.get("/api/events"))["data"][1]["timestamp"]
    system = await api.system(start=False)
    starts = {"now": [5], "beginning": [1, 2, 3, 4, 5], 3: [4, 5], second: [3, 4, 5]}
    for n, start in enumerate(starts):
        await system.add_webhook(f"{receiver.url}/{n}", startFrom=start)
    await api.publish()
    await system.start()
    status = await system.caught_up()
    assert [receiver.sent(f"/{n}") for n in range(4)] == list(starts.values())
    assert receiver.sent() == sorted(receiver.sent())
    assert (status["cursor"], status["lastDelivery"]["position"]) == (5, 5)


async def test_secrets_appear_in_no_later_answer_email_log_or_table(
    api, receiver, mail, sql, caplog
):
    receiver.respond = lambda delivery: web.json_response(delivery.headers, status=400)
    system = await api.system()
    new = {
        "url": receiver.url.replace("//", "//ada:hunter2-password@"),
        "topic": "*",
        "headers": {"X-Token": "custom-header-value"},
    }
    created = await api.post(f"{system.path}/webhooks", new, headers={"Idempotency-Key": "k"})
    key = (await api.new_key("read")).key
    await api.publish()
    await system.halted()
    webhook = f"{system.path}/webhooks/{created['id']}"
    paths = [system.path, webhook, *(f"{system.path}/{p}" for p in ("attempts", "history"))]
    seen = [json.dumps(await api.get(path)) for path in (*paths, "/api/keys")]
    seen += [json.dumps(await api.post(f"{webhook}/test")), caplog.text]
    seen += [str(message) for message in await mail.wait_for(1)]
    for (table,) in await sql.fetch("SELECT tablename FROM pg_tables WHERE schemaname = 'inorder'"):
        seen.append(str(await sql.fetch(f"SELECT t::text FROM inorder.{table} t")))
    token = receiver.requests[0].headers["authorization"].split()[1]
    for secret in (created["secret"][6:], "hunter2", "custom-header-value", token, key):
        assert not [text for text in seen if secret in text]
    shown = await api.get(webhook)
    assert (shown["url"], shown["basicAuth"]) == (receiver.url, {"username": "ada"})
    assert shown["headerNames"] == ["X-Token"]


async def test_times_are_in_utc_whatever_the_database_is_set_to(node, sql, receiver):
    name = await sql.fetchval("SELECT current_database()")
    await sql.execute(f"ALTER DATABASE {name} SET timezone = 'Asia/Kolkata'")
    api = await node()
    receiver.respond = lambda delivery: 200 if delivery.position == 1 else 400
    system = await api.system(receiver.url)
    await api.publish(count=2)
    status = await system.halted()
    times = [status["lastDelivery"]["at"], status["alert"]["at"], status["failure"]["since"]]
    times += [status["haltedAt"], status["webhooks"][0]["createdAt"]]
    assert all(time.endswith("Z") for time in times), times


async def test_secrets_can_be_compared_without_changing_anything(api, receiver):
    stored = {
        "secret": "any text",
        "basicAuth": {"username": "ada", "password": "one"},
        "headers": {"X-A": "1", "X-B": "2"},
    }
    system = await api.system(receiver.url, webhook=stored | {"profile": "aidenid"})
    history = await system.listed("history")
    for given, differs in (
        ({}, []),
        (stored | {"headers": {"X-B": "2", "X-A": "1"}}, []),
        ({"basicAuth": {"username": "ada", "password": "two"}}, ["basicAuth"]),
        ({"secret": "other", "basicAuth": None, "headers": {}}, list(stored)),
    ):
        assert await api.post(f"{system.webhook_path()}/compare", given) == {"differs": differs}
    assert await system.listed("history") == history

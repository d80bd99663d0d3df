import asyncio
import json
import operator
import signal
from decimal import Decimal
from fractions import Fraction

import pytest

from base.errors import Overloaded
from streams.schemas import checker, process
from streams.schemas.process import Job, OverLimit, SchemaProcess
from tests.support.waiting import until

PATH = "/api/event-types/rule/saved"
OPERANDS = {"type": "array", "items": {"$ref": "#"}}
RECURSIVE = {
    "oneOf": [
        {"required": ["op"], "properties": {"op": {"const": op}, "args": OPERANDS}}
        for op in ("and", "or", "not", "eq")
    ]
}
# It applies its last definition to an array 2^60 times, and to any other value once.
EXPONENTIAL = {
    "if": {"type": "array"},
    "then": {"$ref": "#/$defs/0"},
    "$defs": {str(n): {"allOf": [{"$ref": f"#/$defs/{n + 1}"}] * 2} for n in range(60)}
    | {"60": {"maxItems": 5}},
}
NUMBERS = """
0 -0.0 3 5 5.0 50e-1 5.000000000000000000001 4.99999999999999999999999 0.01 0.1 0.3 19.99
0.10000000000000000001 9007199254740992 9007199254740993 9007199254740993.0 9007199254740992.5
18446744073709551616 18446744073709551616.5 1e23 100000000000000000000001 1e400 1.1e400 1e-400
2e-400 -1e-400 -1e400 -9223372036854775809
"""


def rule(data, **fields):
    return {"stream": "rule", "type": "saved", "data": data, **fields}


def nested(leaf, depth):
    return {"op": "and", "args": [nested(leaf, depth - 1)]} if depth else {"op": leaf}


@pytest.fixture
def child():
    child = SchemaProcess(memory=96 << 20)
    yield child
    child.close()


async def test_a_typo_deep_in_a_recursive_schema_is_a_plain_violation(api):
    await api.call("PUT", PATH, {"schema": RECURSIVE})
    for depth in (8, 25):
        problem = await api.refused(422, "POST", "/api/events", rule(nested("eg", depth)))
        assert (problem["code"], problem["field"]) == ("schema_violation", "data")
    await api.post("/api/events", rule(nested("eq", 8)))


async def test_a_costly_event_is_refused_while_another_tenant_is_checked(api, monkeypatch):
    monkeypatch.setattr(checker, "_PER_EVENT", 30)
    await api.post("/api/tenants", {"id": "b"})
    other = api.using(tenant="b")
    await other.call("PUT", PATH, {"schema": {"type": "integer"}})
    await api.call("PUT", PATH, {"schema": EXPONENTIAL})
    schemas = api.services.publisher.checker
    schemas._slow_until.clear()  # A loaded machine may have made a quick job slow.
    costly = asyncio.create_task(api.refused(422, "POST", "/api/events", rule([])))
    await until(lambda: schemas._slow._turn.locked())
    await other.post("/api/events", rule(1))
    await other.refused(422, "POST", "/api/events", rule("one"))
    assert not costly.done()
    schemas._slow._child[0].send_signal(signal.SIGPROF)  # Its time is up.
    assert (await costly)["code"] == "schema_too_costly"


async def test_only_the_costly_event_from_sql_is_rejected(api, sql, monkeypatch):
    monkeypatch.setattr(checker, "_PER_EVENT", 0.2)
    await api.call("PUT", PATH, {"schema": EXPONENTIAL})
    await sql.execute(
        "SELECT inorder.publish('rule', 'saved', data::json) FROM unnest('{1,[],2}'::text[]) data"
    )
    [rejected] = await until(lambda: api.listed("/api/rejected-events"))
    assert (rejected["code"], rejected["data"]) == ("schema_too_costly", [])
    assert [event["data"] for event in (await api.get("/api/events"))["data"]] == [1, 2]


async def test_compiling_and_a_whole_request_have_limits(api, monkeypatch):
    monkeypatch.setattr(checker, "_PER_EVENT", 0.2)
    patterns = {"allOf": [{"pattern": rf"\p{{L}}{{{50 + n % 50}}}x{n}"} for n in range(2000)]}
    problem = await api.refused(422, "PUT", PATH, {"schema": patterns})
    assert (problem["code"], problem["field"]) == ("schema_too_costly", "schema")
    await api.call("PUT", PATH, {"schema": True})
    monkeypatch.setattr(checker, "_PER_REQUEST", 0)
    assert "fewer" in (await api.refused(422, "POST", "/api/events", [rule(1)] * 2))["detail"]


async def test_the_first_invalid_event_of_a_request_is_the_one_named(api):
    for type in ("saved", "other"):
        await api.call("PUT", f"/api/event-types/rule/{type}", {"schema": {"type": "integer"}})
    events = [rule(1)] * 300 + [rule("x", type="other"), rule("y"), rule("z", type="free")]
    assert (await api.refused(422, "POST", "/api/events", events))["field"] == "[300].data"


async def test_memory_is_limited_and_the_process_is_replaced(child):
    data = json.dumps(nested("eg", 12)).encode()
    with pytest.raises(OverLimit):
        await child.run(Job(json.dumps(RECURSIVE).encode(), [data], explain=True), 200)
    assert (await child.run(Job(b"true", [b"1"]), 10)).values == [True]
    child._child[0].kill()
    assert (await child.run(Job(b"false", [b"1"]), 10)).values == [False]


async def test_a_process_that_cannot_run_is_not_blamed_on_the_event(child, monkeypatch):
    for command in (("false",), ("/nonexistent",)):
        monkeypatch.setattr(process, "_COMMAND", command)
        with pytest.raises(Overloaded):
            await child.run(Job(b"true", [b"1"]), 10)


async def test_numbers_are_compared_exactly(child):
    numbers = [*NUMBERS.split(), "9" * 4400, "9" * 4399 + "8"]
    exact = {text: Fraction(Decimal(text)) for text in numbers}
    for schema, passes in {
        '{"minimum": %s}': operator.ge,
        '{"maximum": %s}': operator.le,
        '{"exclusiveMinimum": %s}': operator.gt,
        '{"exclusiveMaximum": %s}': operator.lt,
        '{"const": %s}': operator.eq,
        '{"enum": [%s, null]}': operator.eq,
        '{"multipleOf": %s}': lambda value, divisor: value % divisor == 0,
        '{"$schema": "http://json-schema.org/draft-04/schema#", "maximum": %s, '
        '"exclusiveMaximum": true}': operator.lt,
    }.items():
        for bound in (n for n in numbers if "multipleOf" not in schema or exact[n] > 0):
            result = await child.run(
                Job((schema % bound).encode(), [*map(str.encode, numbers)]), 10
            )
            assert result.values == [passes(exact[n], exact[bound]) for n in numbers], (
                schema,
                bound,
            )
    huge = [b"3e999999999", b"1e999999999", b"3e-999999999", b'"text"']
    assert (await child.run(Job(b'{"multipleOf": 3}', huge), 10)).values == [1, 0, 0, 1]


async def test_format_is_checked_only_for_the_drafts_that_assert_it(child):
    checked = [f"http://json-schema.org/draft-0{n}/schema#" for n in (4, 6, 7)]
    unchecked = [f"https://json-schema.org/draft/{name}/schema" for name in ("2019-09", "2020-12")]
    for draft in (*checked, *unchecked, None):
        schema = json.dumps({"format": "email"} | ({"$schema": draft} if draft else {})).encode()
        assert (await child.run(Job(schema, [b'"x"']), 10)).values == [draft not in checked]

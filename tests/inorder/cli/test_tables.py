"""Tables fit 100 columns, and lose nothing."""

from collections import Counter

from aiohttp import web
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from rich.cells import cell_len

from inorder.cli.shared.layout import GAP, fit
from inorder.cli.shared.terminal import Coloured

CELLS = st.lists(st.sampled_from(["a", " ", "語", "https://example.com/" * 3]), max_size=30)


@settings(
    deadline=None, derandomize=True, database=None, suppress_health_check=[HealthCheck.too_slow]
)
@given(st.lists(st.lists(CELLS.map("".join), min_size=5, max_size=5), min_size=1, max_size=3))
def test_any_text_fits_and_none_is_lost(rows):
    table = [[Coloured(text, None) for text in row] for row in rows]
    lines = [GAP.join(cell.text for cell in line) for line in fit(table, 100)]
    assert max(map(cell_len, lines)) <= 100
    before, after = ("".join(each).replace(" ", "") for each in (map("".join, rows), lines))
    assert Counter(before) == Counter(after)


async def test_every_table_fits_and_keeps_its_ids_whole(cli, api, receiver):
    long = "very-long-" * 6
    receiver.respond = lambda _: web.Response(status=503, text="Down for maintenance. " * 20)
    system = await api.system(
        f"{receiver.url}/{long}",
        f"user, {long}, {long}x",
        name=f"顧客 {long}",
        ownerEmail=f"{long}@example.com",
        onFailure="park",
        haltAfter=2,
    )
    key = await api.post(
        "/api/keys", {"name": long, "scopes": ["read", "manage"], "systemId": system.id}
    )
    await api.post("/api/tenants", {"id": long[:40] + "x", "retentionDays": 365})
    first, _ = await api.publish(f"user/{long}", count=2, key=long)
    await system.halted()
    webhook = system.webhooks[0]["id"]
    for words, whole in (
        ("systems list", system.id),
        ("systems status ID", webhook),
        ("systems lanes ID", "LANE"),
        ("systems attempts ID", first["id"]),
        ("systems parked ID", first["id"]),
        ("systems history ID", webhook),
        ("webhooks list ID", f"{receiver.url}/{long}"),
        ("webhooks get ID", webhook),
        ("events list", first["id"]),
        ("events get --position 1", system.id),
        ("keys list", key["id"]),
        ("tenants list", long[:40] + "x"),
    ):
        out = (await cli(*words.replace("ID", system.id).split())).out
        # A command to paste is never wrapped.
        table = [line for line in out.splitlines() if ": inorder " not in " ".join(line.split())]
        assert max(map(cell_len, table)) <= 100 and whole in out, out

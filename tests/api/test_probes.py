import re
from pathlib import Path

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.waiting import until

RULES = Path(__file__).parents[2] / "deploy/alerts.yml"


async def scrape(api):
    text = (await api.send("GET", "/metrics")).body.decode()
    samples = (s for family in text_string_to_metric_families(text) for s in family.samples)
    return {(s.name, *s.labels.values()): s.value for s in samples if s.name.startswith("inorder_")}


async def test_metrics_report_a_halt_with_bounded_labels(api, receiver, mail):
    before = await scrape(api)
    mail.refusing = "451 Later"
    receiver.respond = lambda delivery: 200 if delivery.position < 3 else 400
    system = await api.system(receiver.url)
    await api.publish(count=5)
    await system.halted()

    async def measured():
        now = await scrape(api)
        return now["inorder_systems", "halted"] == 1 and now

    after = await until(measured)
    for sample, growth in {
        ("inorder_events_published_total",): 5,
        ("inorder_deliveries_total", "accepted"): 2,
        ("inorder_deliveries_total", "failed"): 1,
        ("inorder_delivery_seconds_count",): 3,
        ("inorder_lag_max", "halted"): 3,
        ("inorder_alerts_unsent",): 1,
    }.items():
        assert after[sample] - before[sample] == growth, sample
    assert after["inorder_oldest_owed_seconds", "halted"] > 0
    assert set(after) == set(before)

    rules = yaml.safe_load(RULES.read_text())["groups"][0]["rules"]
    used = {name for rule in rules for name in re.findall(r"inorder_\w+", rule["expr"])}
    assert used and used <= {name for name, *_ in after}


async def test_readyz_fails_when_a_loop_has_died(api):
    async def dying():
        raise RuntimeError("died on purpose")

    anyone = api.using(None)
    assert await anyone.get("/readyz") == {"status": "ok"}
    api.services.health.spawn("courier", dying())
    assert "courier has died" in (await anyone.refused(503, "GET", "/readyz"))["detail"]
    assert await anyone.get("/healthz") == {"status": "ok"}

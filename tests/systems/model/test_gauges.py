from prometheus_client import REGISTRY

from systems.model import metrics


async def test_tenants_that_a_reading_has_no_time_for_come_first_in_the_next(node, monkeypatch):
    monkeypatch.setattr(metrics, "_LAG_SECONDS", 0)
    monkeypatch.setattr(metrics, "_TENANTS_AT_ONCE", 1)
    monkeypatch.setattr(metrics, "_lags", {})
    api = await node(role="api")
    tenants = [api.using(tenant=name) for name in "abc"]
    for each in tenants:
        await api.post("/api/tenants", {"id": each.tenant})
        await each.system("http://127.0.0.1:9", start=False)

    async def gauges_after(readings):
        for _ in range(readings):
            await metrics.measure(api.services.db)
        names = ("inorder_systems", "inorder_lag_max")
        return [REGISTRY.get_sample_value(name, {"state": "stopped"}) for name in names]

    assert await gauges_after(1) == [3, 0]
    for lag, each in enumerate(tenants, 1):
        await each.publish(count=lag)
        assert await gauges_after(3) == [3, lag]
    await api.delete("/api/tenants/c")
    assert await gauges_after(1) == [2, 2]

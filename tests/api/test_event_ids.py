async def test_an_id_that_ends_like_the_deliveries_route_still_names_its_event(api):
    await api.system()
    for id in ("a", "a/deliveries", "b"):
        await api.publish(id=id)
    assert (await api.get("/api/events/a/deliveries"))["id"] == "a/deliveries"
    for path in ("b/deliveries", "a%2Fdeliveries/deliveries"):
        assert (await api.get(f"/api/events/{path}"))["data"][0]["state"] == "filtered_out"

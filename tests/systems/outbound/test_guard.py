"""Verdicts are tested as pure functions. Only the test's own loopback server is ever dialled."""

from ipaddress import ip_network

import pytest

from base.errors import Invalid
from systems.outbound.destination import check_url
from systems.outbound.guard import Guard

NOT_PUBLIC = [
    *("127.0.0.1", "10.1.2.3", "172.16.0.1", "192.168.1.1", "169.254.1.1", "0.0.0.0", "100.64.0.1"),
    *("224.0.0.1", "255.255.255.255", "192.0.0.8", "198.18.0.1", "203.0.113.1"),
    *("[::1]", "[::]", "[fe80::1]", "[fd00::1]", "[ff0e::1]", "[fec0::1]", "[2001:db8::1]"),
    *("[::ffff:127.0.0.1]", "[::ffff:a00:1]", "[::10.0.0.1]", "[64:ff9b::a00:1]", "[64:ff9b:1::1]"),
    *("[2002:7f00:1::]", "[2001:0:a00:1::1]"),
    *(
        "127.1",
        "2130706433",
        "0x7f.0.0.1",
        "0x7f000001",
        "0177.0.0.1",
        "127.0.0.1.",
        "１２７.0.0.1",
    ),
    *("localhost", "LOCALHOST.", "app.localhost", "example.com@127.0.0.1"),
]
PUBLIC = [
    "example.com",
    "bücher.example",
    "93.184.215.14",
    "[2606:2800::1]",
    "[64:ff9b::5db8:d70e]",
]


@pytest.mark.parametrize("host", NOT_PUBLIC)
def test_a_non_public_address_is_refused_in_any_form(host):
    with pytest.raises(Invalid) as refusal:
        check_url(f"http://{host}/hook", Guard())
    assert refusal.value.code == "destination_refused"


@pytest.mark.parametrize("host", PUBLIC)
def test_a_public_host_passes(host):
    assert check_url(f"https://{host}/hook", Guard()) == (f"https://{host}/hook", None)


def test_an_allowed_network_opens_that_network_only():
    guard = Guard([ip_network("10.1.0.0/16")])
    addresses = ["10.1.2.3", "::ffff:10.1.2.3", "10.2.0.1", "127.0.0.1"]
    assert [guard.permits(address) for address in addresses] == [True, True, False, False]


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
async def test_the_address_is_checked_again_when_it_is_dialled(node, receiver, host):
    lenient, strict = await node(role="api"), await node(allow_networks="")
    url = f"http://{host}:{receiver.port}"
    system = await lenient.system(url, retry={"schedule": [3600]})
    problem = await strict.refused(
        422, "POST", f"{system.path}/webhooks", {"url": url, "topic": "*"}
    )
    assert "--allow-network" in problem["detail"]

    await lenient.publish()
    assert "not a public address" in (await system.halted())["failure"]["error"]
    assert "not a public address" in (await strict.post(f"{system.webhook_path()}/test"))["error"]
    assert receiver.requests == []

import pytest

from base.errors import Invalid
from inorder.cli.shared.durations import seconds, written


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("90", 90),
        (" 0.5 ", 0.5),
        ("1e3", 1000),
        ("0", 0),
        ("100ms", 0.1),
        ("1m", 60),
        ("1.1h", 3960),
        ("1h30m", 5400),
        ("2 Days 1 min", 172860),
        ("1w", 604800),
    ],
)
def test_durations_are_read_and_written(text, value):
    assert seconds(text, "--flag") == value
    assert seconds(written(value), "--flag") == value


@pytest.mark.parametrize("text", ["", "h", "1h30", "1M", "1y", "-1s", "1:30", "1,5s", "nan"])
def test_what_is_not_a_clear_duration_is_refused(text):
    with pytest.raises(Invalid, match="--flag takes a duration such as"):
        seconds(text, "--flag")


async def test_every_flag_that_takes_seconds_takes_a_duration(cli, api, receiver):
    flags = "--retry 1s,1m,1h,5 --timeout 1m30s --auto-restart 2h --warn-after 15m"
    await cli("systems", "create", "crm", "--owner", "ops@example.com", *flags.split())
    [system] = await api.listed("/api/systems")
    assert system["retry"]["schedule"] == [1, 60, 3600, 5]
    names = ("timeoutSeconds", "autoRestartSeconds", "warnAfterSeconds")
    assert [system[name] for name in names] == [90, 7200, 900]
    assert "after 1s, 1m, 1h, 5s" in (await cli("systems", "status", "crm")).out

    await api.publish()
    await cli("webhooks", "create", "crm", receiver.url, "--from", "1h")
    await cli("webhooks", "rotate-secret", "crm", "--overlap", "1h")
    [entry] = (await cli("systems", "history", "crm", "-n", 1, "--json")).json
    assert entry["detail"]["overlapSeconds"] == 3600
    await cli("systems", "start", "crm", "--timeout", "2m")
    assert receiver.accepted() == [1]
    await cli("systems", "restart-halted", "--since", "1h")
    assert "unit" in (await cli("systems", "restart-halted", "--since", "3600", code=2)).err

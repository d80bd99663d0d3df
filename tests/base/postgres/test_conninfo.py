"""URLs, variables and files mean what they mean to libpq, which psycopg brings along."""

import os

import pytest
from psycopg import pq
from psycopg.conninfo import conninfo_to_dict

from base.errors import StartupError
from base.postgres.connecting import reach
from base.postgres.conninfo import ConnInfo, Host, split_url
from base.postgres.parameters import PARAMETERS
from tests.support.nodes import free_port


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in [name for name in os.environ if name.startswith("PG")]:
        monkeypatch.delenv(name)


def test_every_parameter_and_variable_of_libpq_is_known():
    libpq = {
        each.keyword.decode(): each.envvar and each.envvar.decode()
        for each in pq.Conninfo.get_defaults()
    }
    assert {name: each.variable for name, each in PARAMETERS.items()} == libpq


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://",
        "postgres://u:p%40s+s?#@h:1/d%20b",
        "postgresql://a:1,b,[::1]:3/d?connect_timeout=2",
        "postgresql://a,b/d",
        "postgresql://u@/d?host=%2Frun%2Fpg&port=6",
        "postgresql://%2Frun%2Fpg/d",
        "postgresql://u:p@h:1/d?host=other&user=v&password=a+b&dbname=e",
        "postgresql://h?sslmode=disable&ssl=true&",
        "postgresql://h?requiressl=1&options=-c%20a%3Db",
    ],
)
def test_a_url_is_split_as_libpq_splits_it(url):
    assert split_url(url) == conninfo_to_dict(url)


def test_the_url_wins_over_the_service_file_and_that_over_the_variables(tmp_path, monkeypatch):
    (tmp_path / ".pg_service.conf").write_text(
        "\ufeff#\r\n[main]\r\nhost=a,b\r\n  user=service\r\npassword=100%\r\ndbname=service\r\n"
    )
    variables = {"SERVICE": "main", "USER": "env", "PORT": "7", "HOSTADDR": "127.0.0.1,::1"}
    for name, value in variables.items():
        monkeypatch.setenv(f"PG{name}", value)
    info = ConnInfo("postgresql:///url")
    assert info.hosts == [Host("a", 7, "127.0.0.1"), Host("b", 7, "::1")]
    assert (info.user, info.database, info.password_for(info.hosts[0])) == (
        "service",
        "url",
        "100%",
    )


def test_each_host_has_its_own_line_in_the_password_file(tmp_path):
    file = tmp_path / ".pgpass"
    file.write_text("# Notes\r\na:1:d:other:no\r\na:*:d:u:one\\:\\\\\r\n*:2:*:*:two\r\n")
    info = ConnInfo("postgresql://u@a:1,b:2,c:3/d?hostaddr=127.0.0.1,,")
    file.chmod(0o600)
    assert [info.password_for(host) for host in info.hosts] == ["one:\\", "two", ""]
    file.chmod(0o644)
    assert info.password_for(info.hosts[0]) == ""


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ("channel_binding=require", "`channel_binding` must.*sslrootcert=system"),
        ("PGCHANNELBINDING=require", r"`channel_binding` \(from PGCHANNELBINDING\)"),
        ("PGGSSENCMODE=require", "`gssencmode`"),
        ("require_auth=scram-sha-256", "`require_auth` is not supported"),
        ("PGREQUIREPEER=postgres", "`requirepeer`"),
        ("sslcertmode=require", "`sslcertmode`"),
        ("oauth_client_secret=hunter2", "`oauth_client_secret`"),
        ("replication=database", "`replication`"),
        ("target_session_attrs=standby", "accepts writes"),
        ("sslmode=verify_full", "must be one of disable, allow"),
        ("sslmod=require", "Use `sslmode`"),
        ("sslmode=verify-full", "needs a root certificate.*sslrootcert=system"),
        ("sslmode=require&sslrootcert=system", "needs `sslmode=verify-full`"),
        ("sslmode=require&sslrootcert=/missing", "/missing cannot be used.*`sslrootcert`"),
        ("sslcert=/missing", "`sslcert`"),
        ("sslrootcert=system&sslsni=0", "`sslsni=0`"),
        ("sslnegotiation=direct", "needs `sslmode=require`"),
        ("hostaddr=localhost", "`hostaddr` must be an IP address"),
        ("hostaddr=127.0.0.1,127.0.0.1", "equally many"),
        ("port=1,2", "`port`"),
        ("connect_timeout=soon", "`connect_timeout` must be a whole number"),
        ("PGSERVICE=missing", "PGSERVICE.*is not defined"),
        ("hunter2", "not a libpq URL"),
    ],
)
async def test_what_cannot_be_honoured_is_refused_by_name(monkeypatch, given, said):
    if given.startswith("PG"):
        monkeypatch.setenv(*given.split("="))
        given = ""
    with pytest.raises(StartupError, match=f"INORDER_DATABASE_URL cannot be used: .*{said}") as e:
        await reach(f"postgresql://u:hunter2@127.0.0.1:{free_port()}/d?{given}", 5)
    assert "hunter2" not in e.value.detail


@pytest.mark.parametrize("password", ["hunter@2", "hunter/2", "12/hunter2"])
async def test_a_password_that_is_not_encoded_is_not_quoted(password):
    with pytest.raises(StartupError, match="percent-encode") as error:
        await reach(f"postgresql://localhost:{password}@127.0.0.1/d", 5)
    assert "hunter" not in error.value.detail

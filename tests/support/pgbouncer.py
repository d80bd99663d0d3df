"""A real PgBouncer in transaction mode, on loopback."""

import getpass
import os
import pwd
import shutil
import socket
import subprocess
import tempfile
from contextlib import asynccontextmanager
from pathlib import Path
from urllib.parse import unquote, urlsplit

from tests.support.nodes import free_port
from tests.support.proxy import Proxy
from tests.support.waiting import until

PGBOUNCER = shutil.which("pgbouncer", path=f"{os.environ.get('PATH', '')}:/usr/sbin")
MISSING = "PgBouncer is not installed (on Debian: apt-get install pgbouncer)"

# Round robin gives consecutive transactions different sessions, so that relying on one shows.
_CONFIG = """
[databases]
inorder = host=127.0.0.1 port={upstream} dbname={name} user={user} {password}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = {size}
max_client_conn = 500
server_round_robin = 1
server_login_retry = 1
"""


@asynccontextmanager
async def pgbouncer(database_url, size=5):
    """Yields the pooled URL. The proxy lets PgBouncer's user reach a socket that only ours can."""
    async with Proxy(database_url) as upstream:
        with tempfile.TemporaryDirectory(prefix="inorder-pgbouncer-") as folder:
            port, log = free_port(), Path(folder, "log")
            config = _config(urlsplit(upstream.url), port, size)
            Path(folder, "pgbouncer.ini").write_text(config)
            process = _spawn(Path(folder), log)
            try:
                await until(lambda: _listening(process, port, log), "PgBouncer to start")
                yield f"postgresql://inorder@127.0.0.1:{port}/inorder?sslmode=disable"
            finally:
                process.kill()
                process.wait()


def _config(upstream, port, size):
    password = unquote(upstream.password or "").replace("'", "''")
    return _CONFIG.format(
        upstream=upstream.port,
        name=upstream.path[1:],
        user=unquote(upstream.username or getpass.getuser()),
        password=f"password='{password}'" if password else "",
        port=port,
        size=size,
    )


def _spawn(folder, log):
    as_user = {}
    if os.geteuid() == 0:  # PgBouncer refuses to run as root.
        nobody = pwd.getpwnam("nobody")
        as_user = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        for path in (folder, folder / "pgbouncer.ini"):
            os.chown(path, nobody.pw_uid, nobody.pw_gid)
    with log.open("w") as output:
        return subprocess.Popen(
            [PGBOUNCER, "pgbouncer.ini"], cwd=folder, stdout=output, stderr=output, **as_user
        )


def _listening(process, port, log):
    assert process.poll() is None, log.read_text()
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0

"""A real nginx on loopback, with the configuration that the guide gives."""

import asyncio
import os
import re
import shutil
import socket
import subprocess
from contextlib import asynccontextmanager
from pathlib import Path

from tests.support.waiting import until

NGINX = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
GUIDE = Path(__file__).parents[3] / "docs/guides/reverse-proxy.md"
PREFIX = "/tools/inorder"


@asynccontextmanager
async def nginx(folder, port, upstream, *, strip):
    [location] = re.findall(r"```nginx\n(.*?)```", GUIDE.read_text(), re.DOTALL)
    assert "http://127.0.0.1:8080;" in location
    location = location.replace("http://127.0.0.1:8080", upstream + ("/" if strip else ""))
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid nginx.pid; error_log stderr;
        events {{}}
        http {{
            access_log off; {temporary}
            server {{ listen 127.0.0.1:{port}; location / {{ return 418; }} {location} }}
        }}""")
    process = subprocess.Popen([NGINX, "-p", folder, "-c", "nginx.conf", "-e", "stderr"])

    def listening():
        assert process.poll() is None, "nginx has exited"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        await until(listening, "nginx to listen")
        yield
    finally:
        process.kill()
        await asyncio.to_thread(process.wait)

"""What `serve` prints once it is ready."""

import shlex
import sys
from pathlib import Path


def welcome(url: str, key: str | None, key_file: Path | None, *, loopback_allowed: bool) -> str:
    """Each command that it suggests works as the server is set up, or names what it needs."""
    if key is None:
        key = f"$(cat {shlex.quote(str(key_file))})" if key_file else "$INORDER_API_KEY"
    receiver = f"""\
  export INORDER_URL={url}
  export INORDER_API_KEY="{key}"
  {_program()} listen"""
    publish = f"""\
  curl {url}/api/events -H "Authorization: Bearer {key}" \\
    -d '{{"stream": "user", "type": "user.created", "data": {{"email": "ada@example.com"}}}}'"""
    if loopback_allowed:
        steps = (
            "In another terminal, set these and start a receiver:",
            receiver,
            "Then publish an event, and watch it arrive:",
            publish,
        )
    else:
        steps = (
            "In another terminal, publish an event:",
            publish,
            "Webhooks may reach only public addresses. To try a receiver on this machine, start\n"
            "this server again with `--allow-network 127.0.0.0/8`, and then run:",
            receiver,
        )
    body = "\n\n".join(steps)
    return f"""
Inorder is running at {url}

  Console   {url}/       (sign in with the key)
  API docs  {url}/docs

{body}

Ctrl-C stops the server.
"""


def _program() -> str:
    script = Path(sys.executable).with_name("inorder")
    return shlex.join([str(script)] if script.is_file() else [sys.executable, "-m", "inorder"])

"""What `serve` prints once it is ready."""

import shlex
import sys
from pathlib import Path


def welcome(url: str, key: str | None, key_file: Path | None) -> str:
    if key is None:
        key = f"$(cat {shlex.quote(str(key_file))})" if key_file else "$INORDER_API_KEY"
    inorder = shlex.quote(str(Path(sys.executable).with_name("inorder")))
    return f"""
Inorder is running at {url}

  Console   {url}/       (sign in with the key)
  API docs  {url}/docs

In another terminal, set these and start a receiver:

  export INORDER_URL={url}
  export INORDER_API_KEY="{key}"
  {inorder} listen

Then publish an event, and watch it arrive:

  curl {url}/api/events -H "Authorization: Bearer {key}" \\
    -d '{{"stream": "user", "type": "user.created", "data": {{"email": "ada@example.com"}}}}'

Ctrl-C stops it.
"""

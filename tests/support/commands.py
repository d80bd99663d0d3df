"""Runs a command to its end without blocking the servers in the test's loop."""

import asyncio
import subprocess

from tests.support.nodes import INORDER, environment


async def run(*command, **options):
    options = {"capture_output": True, "text": True, "timeout": 200, **options}
    return await asyncio.to_thread(subprocess.run, [str(word) for word in command], **options)


async def inorder(folder, *arguments, **settings):
    return await run(*INORDER, *arguments, cwd=folder, env=environment(**settings))


def one_line(result):
    """The message of a command that failed as it should."""
    assert result.returncode != 0
    [line] = result.stderr.splitlines()
    return line

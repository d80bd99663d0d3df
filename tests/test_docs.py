"""What the README and the docs tell people to run."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from inorder.server.settings import Settings
from tests.support.commands import run
from tests.support.nodes import environment, free_port
from tests.support.waiting import until

ROOT = Path(__file__).parents[1]
PAGES = [
    *ROOT.glob("*.md"),
    *ROOT.glob("docs/**/*.md"),
    *ROOT.glob("examples/*.md"),
    *ROOT.glob("clients/*/*.md"),
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@contextmanager
def terminal(command, folder, name):
    """Runs a command in the background until the block ends with Ctrl-C. Yields its output."""
    log = folder / name
    with log.open("w") as file:
        process = subprocess.Popen(
            command,
            shell=True,
            cwd=folder,
            env=environment(),
            stdout=file,
            stderr=file,
            process_group=0,
        )
    try:
        yield log.read_text
    finally:
        os.killpg(process.pid, signal.SIGINT)
        process.wait(60)


async def test_the_readme_leads_from_nothing_to_deliveries(receiver, tmp_path):
    # A checkout whose environment is installed already, with free ports for the fixed ones.
    shutil.copy(ROOT / "Makefile", tmp_path)
    (tmp_path / ".venv").symlink_to(sys.prefix)
    port = free_port()
    make, listen, publish, curl, own_system = (
        block.replace(":8080", f":{port}").replace(":9000", f":{receiver.port}")
        for block in blocks("README.md", "sh")
    )
    assert make.startswith("make run ")

    async def paste(block):
        result = await run("sh", "-ec", block, cwd=tmp_path, env=environment() | {"no_proxy": "*"})
        assert result.returncode == 0, result.stderr
        return result.stdout

    with terminal(f"make -o .venv/installed run ARGS='--port {port}'", tmp_path, "1") as server:
        await until(lambda: "Ctrl-C" in server(), server, 90)
        assert (tmp_path / ".inorder/api-key").read_text().strip() in server()
        with terminal(f"exec {listen}", tmp_path, "2") as listener:
            await until(lambda: "Listening" in listener(), listener)
            await paste(publish)
            await until(lambda: "ada@example.com" in listener(), listener)
            await paste(curl)
            await until(lambda: "user.renamed" in listener(), listener)
        assert "whsec_" in await paste(own_system)
        types = [delivery.json["type"] for delivery in await receiver.wait_for(2)]
    assert types == ["user.created", "user.renamed"]
    await until(lambda: not (tmp_path / ".inorder/run-dir").exists(), "a clean stop")


async def test_the_settings_for_other_senders_are_accepted(api, receiver):
    webhook, *policies = map(json.loads, blocks("docs/guides/migrating.md", "json"))
    assert len(policies) == 4
    for policy in policies:
        system = await api.system(**policy)
        await system.post("webhooks", webhook | {"url": receiver.url})
        assert (await system.status())["retry"]["schedule"] == policy["retry"]["schedule"]


def test_every_setting_is_documented():
    page = (ROOT / "docs/reference/settings.md").read_text()
    names = [f.validation_alias or f"INORDER_{n.upper()}" for n, f in Settings.model_fields.items()]
    assert [name for name in names if f"`{name}`" not in page] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_links_between_pages_lead_somewhere():
    broken = []
    for page in PAGES:
        prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
        for link in re.findall(r"\]\((?!http)([^)]+)\)", prose):
            path, _, anchor = link.partition("#")
            target = page.parent / (path or page.name)
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.relative_to(ROOT)}: {link}")
    assert not broken, "\n".join(broken)

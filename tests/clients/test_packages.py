"""Each package works when it is installed alone, and so do the programs in its documentation."""

import re
import shutil
import sys
from importlib.metadata import distribution

import pytest
from packaging.requirements import Requirement

from tests.clients.node import ROOT
from tests.inorder.cli.commands import logged
from tests.support.commands import run

PIP = (sys.executable, "-m", "pip", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation")
WITHOUT_THE_EXTRA = """
from inorder_client import Receiver, SqliteStore
Receiver("a", "whsec_AAAA", SqliteStore("a.db"), print)
Receiver("a", "whpk_" + "A" * 43, SqliteStore("a.db"), print)
"""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def link_dependencies(requirements, folder):
    """Stands in for a download: links exactly the declared dependencies from this environment."""
    for requirement in map(Requirement, requirements or ()):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            package = distribution(requirement.name)
            for name in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
                if not (folder / name).exists():
                    (folder / name).symlink_to(package.locate_file(name))
            link_dependencies(package.requires, folder)


@pytest.mark.parametrize("source", ["wheel", "git"])
async def test_the_python_package_installs_alone(api, tmp_path, source):
    repository, site = tmp_path / "repository", tmp_path / "site"
    shutil.copytree(ROOT / "clients/python", repository / "clients/python")
    if source == "wheel":
        await run(*PIP, "wheel", *OFFLINE, "./clients/python", cwd=repository, check=True)
        [package] = repository.glob("*.whl")
        assert package.name in (ROOT / "docs/reference/clients.md").read_text()
    else:
        if not shutil.which("git"):
            pytest.skip("git is not installed")
        author = ("-c", "user.name=test", "-c", "user.email=test@example.com")
        for words in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "test"]):
            await run("git", *words, cwd=repository, check=True)
        package = f"git+file://{repository}#subdirectory=clients/python"
    await run(*PIP, "install", *OFFLINE, "--target", site, package, check=True)
    [metadata] = site.glob("*.dist-info")
    assert {path.name for path in site.iterdir()} == {"inorder_client", metadata.name}
    assert (site / "inorder_client/py.typed").exists()
    requirements = re.findall(r"Requires-Dist: (.*)", (metadata / "METADATA").read_text())
    assert [Requirement(each).name for each in requirements if ";" not in each] == ["httpx"]
    link_dependencies(requirements, site)

    async def python(program):
        return await run(sys.executable, "-S", "-c", program, cwd=site, env={"no_proxy": "*"})

    publishing = blocks("clients/python/README.md", "python")[0]
    result = await python(f"url, key = {api.url, api.key}\n{publishing}")
    assert result.returncode == 0, result.stderr
    assert await logged(api) == [{"email": "ada@example.com"}]
    assert "needs the `ed25519` extra" in (await python(WITHOUT_THE_EXTRA)).stderr


async def test_the_node_package_works_with_import_and_require(api, node_app):
    async def node(kind, program):
        given = f"const [url, key] = {[api.url, api.key]};\n"
        result = await run("node", f"--input-type={kind}", input=given + program, cwd=node_app)
        assert result.returncode == 0, result.stderr
        return result.stdout

    await node("module", blocks("clients/node/README.md", "js")[0])
    assert await node("module", blocks("docs/reference/clients.md", "js")[0]) == "2\n"
    program = """
        const client = new (require("inorder-client").Client)(url, key);
        (async () => {
          await client.publish("s", "t", [NaN]).catch((error) => console.log(error.message));
          const stop = new AbortController();
          for await (const event of client.follow({ after: 1, signal: stop.signal })) {
            console.log(event.data.email);
            setImmediate(() => stop.abort());
          }
        })();
    """
    assert await node("commonjs", program) == "JSON cannot hold the number NaN.\nada@example.com\n"


async def test_the_programs_in_the_reference_run(api, database, sql, start):
    await sql.execute("CREATE TABLE users (email text)")
    publishing, in_transaction, managing, following = blocks("docs/reference/clients.md", "python")
    program = f"""
import psycopg
url, key, email, stored_position = {api.url, api.key, "bob@example.com", 1}
connection = psycopg.connect({database!r})
{publishing}{in_transaction}{managing}{following}    break
"""
    command = start([sys.executable, "-c", program])
    assert await command.ends() == 0, command.err
    assert re.fullmatch(r"1\nwhsec_\S+\n2 user.created .*bob.*\n", command.out)

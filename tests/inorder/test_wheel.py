"""The package, away from the checkout."""

import sys
import sysconfig
import venv
from pathlib import Path

from tests.support.commands import run
from tests.support.mail import text_of

ROOT = Path(__file__).parents[2]


async def test_a_built_wheel_runs_the_main_job(serve, receiver, mail, tmp_path):
    await run(
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "-t",
        "wheel",
        "-d",
        tmp_path,
        cwd=ROOT,
        check=True,
    )
    [wheel] = tmp_path.glob("*.whl")
    venv.create(tmp_path / "env", symlinks=True)
    python = tmp_path / "env/bin/python"
    install = ("install", "--no-deps", "--no-index", wheel)
    await run(sys.executable, "-m", "pip", "--python", python, *install, check=True)
    # The dependencies are borrowed. A path added so does not bring the editable checkout with it.
    [packages] = (tmp_path / "env").glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    where = await run(python, "-c", "import migrations; print(migrations.__file__)", cwd=tmp_path)
    assert where.stdout.startswith(str(packages))

    api = (await serve(command=[python.with_name("inorder")], database_url=None)).api
    receiver.respond = 400
    system = await api.system(receiver.url)
    await api.publish(count=2)
    assert system.id in text_of((await mail.wait_for(1))[0], "html")
    receiver.respond = 200
    await system.start()
    await system.caught_up()
    assert receiver.accepted() == [1, 2]
    for page in ("/docs", "/docs/start.js", "/openapi.json"):
        assert (await api.send("GET", page)).status == 200
    async with api.session.get(api.url) as console:
        assert (console.status, console.content_type) == (200, "text/html")

"""The commands that run the server, or work on its database directly."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from inorder.server.settings import Settings

commands = typer.Typer()

DataDirOption = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="For the embedded database and generated keys.", show_default=".inorder"
    ),
]


@commands.command()
def serve(
    host: Annotated[
        str | None, typer.Option(help="The address to listen on.", show_default="127.0.0.1")
    ] = None,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="0 picks a free one.", show_default="8080")
    ] = None,
    data_dir: DataDirOption = None,
    role: Annotated[
        str | None,
        typer.Option(metavar="all|api|worker", help="What this node does.", show_default="all"),
    ] = None,
    allow_network: Annotated[
        list[str] | None,
        typer.Option(metavar="CIDR", help="A non-public network that webhooks may reach."),
    ] = None,
    migrate: Annotated[bool, typer.Option(help="Migrate the database, or only check it.")] = True,
    show_key: Annotated[
        bool, typer.Option("--show-key", help="Print the generated key even into a pipe or file.")
    ] = False,
) -> None:
    """Run Inorder."""
    from base.errors import StartupError
    from inorder.server.serve import serve
    from inorder.server.settings import load_settings, parse_networks

    settings = load_settings(host=host, port=port, data_dir=data_dir, role=role)
    flagged = ",".join(allow_network or [])
    try:
        parse_networks(flagged)
    except ValueError as error:
        raise StartupError(f"--allow-network {error}.") from None
    settings.allow_networks += f",{flagged}"
    serve(settings, migrate=migrate, show_key=show_key)


@commands.command()
def migrate(data_dir: DataDirOption = None) -> None:
    """Bring the database's schema up to date, and exit."""
    import asyncio

    from base.postgres.connecting import reach
    from inorder.server.schema import ensure_schema, known_revisions
    from inorder.server.settings import load_settings
    from inorder.server.storage import open_storage

    settings = load_settings(data_dir=data_dir)

    async def run(url: str) -> bool:
        setting = f"INORDER_DATABASE_{'DIRECT_' if settings.database_direct_url else ''}URL"
        address = await reach(url, settings.database_timeout_seconds, setting)
        return await ensure_schema(address, migrate=True)

    with open_storage(settings, share=True) as storage:
        direct = settings.database_direct_url  # An index build needs a session of its own.
        changed = asyncio.run(run(direct.get_secret_value() if direct else storage.url))
    print(f"The schema is {'now' if changed else 'already'} at {known_revisions()[-1]}.")


@commands.command()
def distribute(
    shards: Annotated[
        int | None,
        typer.Option(min=1, max=64000, help="How many to make.", show_default="citus.shard_count"),
    ] = None,
) -> None:
    """Shard the database by tenant over a Citus cluster. It is safe to repeat."""
    from inorder.server.distribute import distribute
    from inorder.server.settings import load_settings

    print(distribute(load_settings(), shards))


@commands.command()
def backup(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The file to write.")],
    data_dir: DataDirOption = None,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
    secret_key: Annotated[
        bool, typer.Option(help="Include the secret key, if Inorder generated it.")
    ] = True,
) -> None:
    """Write a consistent backup. Inorder may be running."""
    from inorder.backup.commands import backup

    print("\n".join(backup(_settings(data_dir), file, overwrite=force, with_key=secret_key)))


@commands.command()
def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file from `inorder backup`.")],
    data_dir: DataDirOption = None,
) -> None:
    """Restore a backup into an empty database or a new data folder."""
    from inorder.backup.commands import restore

    print("\n".join(restore(_settings(data_dir), file)))


@commands.command()
def mark_restored(data_dir: DataDirOption = None) -> None:
    """Make each log resume above every position that may have been used.

    Run it after restoring a disk snapshot or a copy of the data folder, before any node starts.
    """
    from inorder.backup.commands import mark_restored

    print("\n".join(mark_restored(_settings(data_dir))))


def _settings(data_dir: Path | None) -> "Settings":
    """For a command that reports to its user directly, and cleans up after SIGTERM too."""
    import logging
    import signal

    from inorder.server.settings import load_settings

    # The command prints each gap itself.
    logging.getLogger("inorder").addHandler(logging.NullHandler())
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    return load_settings(data_dir=data_dir)


@commands.command()
def rotate_secret_key(data_dir: DataDirOption = None) -> None:
    """Encrypt the stored secrets with a new key.

    It is INORDER_NEW_SECRET_KEY, or a generated one if the old one was.
    """
    from inorder.server.rekey import rotate_secret_key
    from inorder.server.settings import load_settings

    next_step = rotate_secret_key(load_settings(data_dir=data_dir))
    print(f"The secrets are now encrypted with the new key. {next_step}")


@commands.command()
def database_url(data_dir: DataDirOption = None) -> None:
    """Print the embedded database's URL, for psql."""
    from base.errors import StartupError
    from inorder.server.data_dir import DataDir
    from inorder.server.embedded import DATABASE_URL
    from inorder.server.settings import load_settings

    data = DataDir(load_settings(data_dir=data_dir).data_dir)
    if not (url := data.read(DATABASE_URL)):
        raise StartupError(
            f"No embedded database is running in {data.path}. Start `inorder serve`."
        )
    print(url)

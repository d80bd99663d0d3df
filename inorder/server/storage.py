"""Finds the database and the secret key, for `serve` and for the commands that work beside it."""

import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from base.errors import StartupError
from base.postgres.parameters import PARAMETERS
from inorder.server.data_dir import CLUSTER, SECRET_KEY, DataDir
from inorder.server.embedded import DATABASE_URL, EmbeddedPostgres, InUse
from inorder.server.settings import Settings


@dataclass(frozen=True)
class Storage:
    url: str = field(repr=False)
    # Set if this process runs the embedded database.
    embedded: EmbeddedPostgres | None = None


@contextmanager
def open_storage(settings: Settings, *, share: bool = False) -> Iterator[Storage]:
    """With `share`, an embedded database that a server is running is used as it is."""
    if settings.database_url:
        yield Storage(settings.database_url.get_secret_value())
        return
    # They describe some other server, and would redirect or refuse the private connection.
    for variable in {each.variable or "" for each in PARAMETERS.values()} & os.environ.keys():
        del os.environ[variable]
    data = DataDir(settings.data_dir)
    with ExitStack() as stack:
        try:
            with usable(data):
                embedded = stack.enter_context(EmbeddedPostgres(data))
            storage = Storage(embedded.url, embedded)
        except InUse:
            if not (share and (url := data.read(DATABASE_URL))):
                raise
            storage = Storage(url)
        yield storage


@contextmanager
def open_existing_storage(settings: Settings) -> Iterator[Storage]:
    """For a command that must not create an embedded database in a mistyped folder."""
    data = DataDir(settings.data_dir)
    with usable(data):
        missing = not settings.database_url and not (data.path / CLUSTER).exists()
    if missing:
        raise StartupError(
            f"INORDER_DATABASE_URL is not set, and {data.path} holds no embedded database. "
            "Set it, or name the folder with --data-dir."
        )
    with open_storage(settings, share=True) as storage:
        yield storage


def secret_key(settings: Settings) -> str:
    if settings.secret_key:
        return settings.secret_key.get_secret_value()
    if settings.database_url:
        raise StartupError(
            "INORDER_SECRET_KEY is required with INORDER_DATABASE_URL. Make one with "
            "`openssl rand -hex 32`, and keep it with your backups."
        )
    data = DataDir(settings.data_dir)
    with usable(data):
        return data.read_or_generate(SECRET_KEY, lambda: secrets.token_hex(32))[0]


def configured_key(settings: Settings) -> tuple[str | None, str]:
    """The secret key, if there is one, and the place where it belongs. It generates none."""
    if settings.secret_key or settings.database_url:
        key = settings.secret_key.get_secret_value() if settings.secret_key else None
        return key, "INORDER_SECRET_KEY"
    data = DataDir(settings.data_dir)
    with usable(data):
        return data.read(SECRET_KEY), str(data.path / SECRET_KEY)


@contextmanager
def usable(data: DataDir) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StartupError(
            f"Cannot use the data folder {data.path}: {error.strerror or error}. "
            "Choose another with --data-dir."
        ) from None

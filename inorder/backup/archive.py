"""The backup file: a ZIP archive with a manifest, and each table in COPY's text format."""

import os
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

import msgspec

from base.errors import Conflict, Invalid, NotFound, StartupError

FORMAT = 1
MANIFEST = "inorder-backup.json"

_NOTHING_DONE = "Nothing was restored."


class StoredTable(msgspec.Struct):
    name: str
    columns: list[str]
    rows: int = 0

    @property
    def member(self) -> str:
        return f"tables/{self.name}.tsv"


class Manifest(msgspec.Struct, rename="camel"):
    format: int
    revision: str
    taken_at: datetime
    # Identifies the secret key, as in the table `installation`.
    secret_key_check: str | None
    # Each comes after the tables that it refers to.
    tables: list[StoredTable]
    sequences: dict[str, int]

    @property
    def events(self) -> int:
        return sum(table.rows for table in self.tables if table.name == "events")


class _Format(msgspec.Struct):
    format: int


@contextmanager
def new_archive(path: Path, *, overwrite: bool) -> Iterator[ZipFile]:
    """The file is private, and gets its name only when it is complete and on disk."""
    try:
        path = Path(os.path.realpath(path))
        _check_target(path, overwrite)
        number, name = tempfile.mkstemp(prefix=".inorder-backup-", dir=path.parent)
        try:
            with open(number, "wb") as file:
                with ZipFile(file, "w", ZIP_DEFLATED, compresslevel=1) as archive:
                    yield archive
                file.flush()
                os.fsync(number)
            _check_target(path, overwrite)
            os.replace(name, path)
        finally:
            Path(name).unlink(missing_ok=True)
        folder = os.open(path.parent, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)
    except OSError as error:
        raise StartupError(f"Cannot write {path}: {error.strerror or error}.") from None


@contextmanager
def open_archive(path: Path) -> Iterator[tuple[ZipFile, Manifest]]:
    """Checks the whole file first, so that a damaged one touches no database."""
    try:
        file = path.open("rb")
    except FileNotFoundError:
        raise NotFound(f"There is no file {path}.") from None
    except OSError as error:
        raise Invalid(f"Cannot read {path}: {error.strerror}.") from None
    with file:
        if not file.seekable():
            raise Invalid(f"{path} is a pipe. Save the backup as a file first.")
        start = file.read(64)
        try:
            archive = ZipFile(file)
            if MANIFEST not in archive.namelist():
                raise Invalid(_foreign(path, start))
            manifest = _read_manifest(path, archive.read(MANIFEST))
            missing = {table.member for table in manifest.tables} - set(archive.namelist())
            if missing or archive.testzip():
                raise BadZipFile
        except (BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
            if not start.startswith(b"PK"):
                raise Invalid(_foreign(path, start)) from None
            raise Invalid(
                f"{path} is truncated or damaged. {_NOTHING_DONE} Use another copy of it."
            ) from None
        yield archive, manifest


def _check_target(path: Path, overwrite: bool) -> None:
    if path.exists() and not path.is_file():
        raise Invalid(f"{path} is not an ordinary file. Name a file, such as inorder.backup.")
    if path.exists() and not overwrite:
        raise Conflict(f"{path} exists. Choose another name, or pass --force to replace it.")


def _read_manifest(path: Path, text: bytes) -> Manifest:
    if msgspec.json.decode(text, type=_Format).format != FORMAT:
        raise Invalid(f"{path} was made by a newer Inorder. Upgrade Inorder to restore it.")
    return msgspec.json.decode(text, type=Manifest)


def _foreign(path: Path, start: bytes) -> str:
    hint = _NOTHING_DONE
    if not start:
        hint = "It is empty."
    elif start.startswith(b"PGDMP"):
        hint = "It was made by pg_dump: load it with pg_restore, and run `inorder mark-restored`."
    elif b"PostgreSQL database dump" in start:
        hint = "It was made by pg_dump: load it with psql, and run `inorder mark-restored`."
    elif start.startswith(b"\x1f\x8b"):
        hint = "It is compressed with gzip. If a backup is inside, unpack it first."
    return f"{path} is not a file from `inorder backup`. {hint}"

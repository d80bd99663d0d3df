"""What the three commands do. Each returns the lines to print."""

import asyncio
import shlex
import shutil
from pathlib import Path
from zipfile import ZipFile

import msgspec

from base.errors import Conflict, InorderError, Invalid, StartupError
from base.postgres.connecting import reach
from base.postgres.database import Address, Database
from inorder.backup.archive import MANIFEST, Manifest, new_archive, open_archive
from inorder.backup.copying import NOT_EMPTY, copy_in, copy_out, is_sharded, is_used
from inorder.server.data_dir import CLUSTER, SECRET_KEY, DataDir
from inorder.server.schema import current_revision, ensure_schema, known_revisions, upgrade
from inorder.server.settings import Settings
from inorder.server.storage import configured_key, open_existing_storage, open_storage, usable
from streams import gaps
from systems.model.vault import Vault

_GAPS_SHOWN = 10


def backup(settings: Settings, path: Path, *, overwrite: bool, with_key: bool) -> list[str]:
    key, place = configured_key(settings)
    with (
        new_archive(path, overwrite=overwrite) as archive,
        open_existing_storage(settings) as storage,
    ):
        manifest = asyncio.run(_read_database(settings, storage.url, archive))
        # A generated key exists nowhere else, and would be lost together with the data folder.
        included = with_key and not settings.secret_key and _opens(key, manifest)
        if included:
            archive.writestr(SECRET_KEY, f"{key}\n")
        archive.writestr(MANIFEST, msgspec.json.encode(manifest))
    if included:
        about_key = "It includes the generated secret key, so keep the file private."
    else:
        place = place if _opens(key, manifest) else "INORDER_SECRET_KEY"
        about_key = f"It does not include the secret key. Keep {place}, because a restore needs it."
    size = f"{path.stat().st_size / 1000:,.0f} kB"
    return [f"Wrote {path}: {_summary(manifest)}, {size}.", about_key]


def restore(settings: Settings, path: Path) -> list[str]:
    with open_archive(path) as (archive, manifest):
        if manifest.revision not in known_revisions():
            raise Invalid(f"{path} was made by a newer Inorder. Upgrade Inorder to restore it.")
        _refuse_used_folder(settings)
        key, place = configured_key(settings)
        if key and manifest.secret_key_check and not _opens(key, manifest):
            raise Conflict(
                f"{place} is not the key that this backup's secrets are encrypted with, so "
                "nothing was restored. Use that key, or remove this one."
            )
        about_key = _place_key(settings, path, archive, manifest)
        made = _restore_into_storage(settings, archive, manifest)
    return [
        f"Restored {_summary(manifest)}.",
        *_described(made),
        *about_key,
        "Stop every node of the old installation before you run `inorder serve` on this one.",
    ]


def mark_restored(settings: Settings) -> list[str]:
    async def run(url: str) -> dict[str, gaps.Gap]:
        address = await reach(url, settings.database_timeout_seconds)
        await ensure_schema(address, migrate=False)
        return await _make_gaps(address)

    with open_existing_storage(settings) as storage:
        return _described(asyncio.run(run(storage.url)))


async def _read_database(settings: Settings, url: str, archive: ZipFile) -> Manifest:
    address = await reach(url, settings.database_timeout_seconds)
    if await current_revision(address) is None:
        raise StartupError("This database has no schema `inorder`, so there is nothing to back up.")
    return await copy_out(address, archive)


def _refuse_used_folder(settings: Settings) -> None:
    data = DataDir(settings.data_dir)
    with usable(data):
        if not settings.database_url and (data.path / CLUSTER).exists():
            raise Conflict(
                f"{data.path} already holds a database, so nothing was restored. Name a new "
                "folder with --data-dir, or move this one away."
            )


def _place_key(settings: Settings, path: Path, archive: ZipFile, manifest: Manifest) -> list[str]:
    key, place = configured_key(settings)
    if key or not manifest.secret_key_check:
        return []
    if SECRET_KEY not in archive.namelist():
        or_file = "" if settings.database_url else f", or copy the old `secret-key` to {place}"
        return [
            "Inorder will not start without the secret key of the old installation, which is not "
            f"in this backup. Set INORDER_SECRET_KEY to it{or_file}."
        ]
    if settings.database_url:
        command = shlex.join(["unzip", "-p", str(path), SECRET_KEY])
        return [f"Set INORDER_SECRET_KEY to the backup's secret key, which `{command}` prints."]
    data = DataDir(settings.data_dir)
    with usable(data):
        data.write(SECRET_KEY, archive.read(SECRET_KEY).decode().strip())
    return [f"The backup's secret key is now in {place}."]


def _restore_into_storage(
    settings: Settings, archive: ZipFile, manifest: Manifest
) -> dict[str, gaps.Gap]:
    embedded = None
    try:
        with open_storage(settings) as storage:
            embedded = storage.embedded
            return asyncio.run(_fill_database(settings, storage.url, archive, manifest))
    except BaseException as error:
        # This command created it, so the same folder can be used for another try.
        if embedded and not isinstance(error, Conflict):
            shutil.rmtree(DataDir(settings.data_dir).path / CLUSTER, ignore_errors=True)
        raise


async def _fill_database(
    settings: Settings, url: str, archive: ZipFile, manifest: Manifest
) -> dict[str, gaps.Gap]:
    address = await reach(url, settings.database_timeout_seconds)
    revision = await current_revision(address)
    if revision and await is_used(address):
        raise Conflict(NOT_EMPTY)
    if await is_sharded(address):
        raise Conflict(
            "The database is distributed, so nothing was restored. Its tables are empty: run `DROP "
            "SCHEMA inorder CASCADE`, restore, and then run `inorder distribute`."
        )
    if revision and revision > manifest.revision:
        raise Conflict(
            f"The database has Inorder's tables in a newer form ({revision}) than this backup "
            f"({manifest.revision}), so nothing was restored. They are empty: run `DROP SCHEMA "
            "inorder CASCADE`, and restore without running `inorder migrate` first."
        )
    if revision != manifest.revision:
        await upgrade(address, manifest.revision)
    await copy_in(address, archive, manifest)
    try:
        await ensure_schema(address, migrate=True)
        return await _make_gaps(address)
    except InorderError as error:
        if not settings.database_url:
            raise
        raise StartupError(
            f"The data is restored, but it is not ready for use. {error.detail.rstrip('.')}. Run "
            "`inorder migrate` and `inorder mark-restored` before you start a node."
        ) from None


async def _make_gaps(address: Address) -> dict[str, gaps.Gap]:
    db = Database(address, 1)
    try:
        return await gaps.mark_restored(db)
    finally:
        await db.close()


def _opens(key: str | None, manifest: Manifest) -> bool:
    return key is not None and Vault(key).check == manifest.secret_key_check


def _summary(manifest: Manifest) -> str:
    events = f"{manifest.events:,} event{'' if manifest.events == 1 else 's'}"
    return f"{events}, as of {manifest.taken_at:%Y-%m-%d %H:%M:%S} UTC"


def _described(made: dict[str, gaps.Gap]) -> list[str]:
    lines = [
        f"The log of the tenant {tenant} has a gap after position {gap.after}, and resumes at "
        f"{gap.next}."
        for tenant, gap in list(made.items())[:_GAPS_SHOWN]
    ]
    if len(made) > _GAPS_SHOWN:
        lines.append(f"The logs of {len(made) - _GAPS_SHOWN:,} more tenants have a gap too.")
    return lines

"""The checks that ask PostgreSQL. They change nothing."""

from collections.abc import Awaitable, Callable

import asyncpg

from base.errors import InorderError, StartupError
from base.postgres.connecting import reach
from base.postgres.database import Address, Database
from base.postgres.failures import WriteRefused
from base.postgres.hosts import describe
from base.postgres.writable import check_space
from inorder.doctor.cluster import check_cluster
from inorder.doctor.findings import Finding
from inorder.doctor.hazards import check_clock, check_old_transactions, check_privileges
from inorder.server.schema import current_revision, known_revisions
from inorder.server.settings import Settings
from inorder.server.storage import configured_key
from systems.model.vault import Vault

_REACH = (
    "Check that PostgreSQL runs as a primary, and the URL's host, port, user, password and "
    "database."
)
_RISKS = {
    "fsync": "a power cut can corrupt the database",
    "synchronous_commit": "a crash can lose events that were acknowledged",
    "full_page_writes": "a power cut can tear pages, unless the storage rules that out",
}
_SETTINGS = "SELECT name, setting, source FROM pg_settings WHERE name = ANY ($1)"
_SET_BY = {
    "database": "ALTER DATABASE … SET",
    "user": "ALTER ROLE … SET",
    "database user": "ALTER ROLE … IN DATABASE … SET",
}
_UNLOGGED = """
SELECT relname FROM pg_class
WHERE relnamespace = to_regnamespace('inorder') AND relkind = 'r' AND relpersistence = 'u'
"""


async def check_database(settings: Settings, url: str) -> list[Finding]:
    try:
        address = await reach(url, settings.database_timeout_seconds)
    except StartupError as error:
        skipped = ("migrations", "durability", "secret key")
        return [
            Finding("database", "fail", error.detail, _REACH if "reach" in error.detail else None),
            *(Finding(name, "skip", "It needs the database.") for name in skipped),
        ]
    db = Database(address, 1)
    checks: dict[str, Callable[[], Awaitable[list[Finding]]]] = {
        "database": lambda: _server(db, settings),
        "migrations": lambda: _migrations(address),
        "durability": lambda: _durability(db),
        "cluster": lambda: check_cluster(db),
        "clock": lambda: check_clock(db),
        "transactions": lambda: check_old_transactions(db),
        "privileges": lambda: check_privileges(db),
        "secret key": lambda: _secret_key(db, settings),
    }
    findings = []
    for name, check in checks.items():
        try:
            findings += await check()
        except InorderError as error:
            findings.append(Finding(name, "fail", error.detail))
        except (OSError, asyncpg.PostgresError) as error:
            fix = "Connect as the role that owns the schema `inorder`, as the server does."
            findings.append(Finding(name, "fail", f"Cannot check it: {describe(error)}.", fix))
    await db.close()
    return findings


async def _server(db: Database, settings: Settings) -> list[Finding]:
    version = (await db.value("SHOW server_version")).split()[0]
    kind = "PostgreSQL" if settings.database_url else "The embedded PostgreSQL"
    if await db.value("SHOW transaction_read_only") == "on":
        fix = "Point INORDER_DATABASE_URL at the primary, with default_transaction_read_only off."
        return [Finding("database", "fail", f"{kind} {version} is read-only.", fix)]
    try:
        checked = await check_space(db)
    except WriteRefused as refusal:
        if refusal.cause != "disk_full":
            raise
        detail = f"{kind} {version} refuses writes, because its disk is full."
        fix = "Add or free space on that disk. Inorder then resumes by itself."
        return [Finding("database", "fail", detail, fix)]
    state = "takes writes" if checked else "is not read-only. This role cannot test for free space"
    findings = [Finding("database", "ok", f"{kind} {version} responds, and {state}.")]
    if direct := settings.database_direct_url:
        await reach(direct.get_secret_value(), db.address.timeout, "INORDER_DATABASE_DIRECT_URL")
    elif db.address.pooled:
        detail = "A pooler is in between, so other nodes' events may be noticed only by polling."
        fix = "Set INORDER_DATABASE_DIRECT_URL to a URL that bypasses the pooler."
        findings.append(Finding("database", "warn", detail, fix))
    return findings


async def _migrations(address: Address) -> list[Finding]:
    revision, latest = await current_revision(address), known_revisions()[-1]
    if revision == latest:
        return [Finding("migrations", "ok", f"The schema is at {latest}, the latest.")]
    detail = f"The schema is {f'at {revision}' if revision else 'missing'}; the latest is {latest}."
    return [Finding("migrations", "fail", detail, "Run `inorder migrate`, or `inorder serve`.")]


async def _durability(db: Database) -> list[Finding]:
    findings = [
        Finding(
            "durability",
            "warn" if name == "full_page_writes" else "fail",
            f"{name} is off: {_RISKS[name]}.",
            f"Run `{_SET_BY.get(source, 'ALTER SYSTEM SET')} {name} = on`, and restart.",
        )
        for name, setting, source in await db.all(_SETTINGS, list(_RISKS))
        if setting == "off"
    ]
    for (table,) in await db.all(_UNLOGGED):
        detail = f"The table {table} is unlogged: a crash empties it."
        fix = f"Run `ALTER TABLE inorder.{table} SET LOGGED`."
        findings.append(Finding("durability", "fail", detail, fix))
    return findings or [Finding("durability", "ok", f"These are on: {', '.join(_RISKS)}.")]


async def _secret_key(db: Database, settings: Settings) -> list[Finding]:
    stored = None
    if await db.value("SELECT to_regclass('inorder.installation')::text"):
        stored = await db.value("SELECT secret_key_check FROM inorder.installation")
    key, place = configured_key(settings)
    if key is None and not stored and not settings.database_url:
        return [Finding("secret key", "ok", "The first `inorder serve` will generate one.")]
    if key is None:
        fix = "Make one with `openssl rand -hex 32`, and keep it with your backups."
        fix = "Restore the key that this database was used with." if stored else fix
        return [Finding("secret key", "fail", f"{place} is missing.", fix)]
    if stored and stored != Vault(key).check:
        detail = f"{place} is not the key that this database's secrets are encrypted with."
        fix = "Restore that key. To change keys, run `inorder rotate-secret-key`."
        return [Finding("secret key", "fail", detail, fix)]
    detail = "opens this database's secrets" if stored else "is set; no server has used one yet"
    return [Finding("secret key", "ok", f"{place} {detail}.")]

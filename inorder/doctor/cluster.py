"""The checks of a Citus cluster. On plain PostgreSQL they find nothing."""

from base.postgres.database import Database
from base.postgres.shards import HAS_CITUS, is_distributed
from inorder.doctor.findings import Finding
from inorder.server.distribute import citus_version, spread
from migrations.distribution import UNDELEGATED_FUNCTIONS, UNDISTRIBUTED_TABLES

_CLOCK_SECONDS = 5
_MUST_BE_ON = ("fsync", "synchronous_commit")
_WORKERS = f"""
SELECT nodename || ':' || nodeport, hasmetadata AND metadatasynced, success, result
FROM pg_dist_node JOIN run_command_on_workers($$
    SELECT concat_ws(' ', extract(epoch FROM clock_timestamp()), (
        SELECT string_agg(name || '=' || setting, ' ') FROM pg_settings
        WHERE name IN {(*_MUST_BE_ON, "jit", "wal_level")}))
$$) USING (nodename, nodeport) ORDER BY 1
"""
_NOW = "SELECT extract(epoch FROM clock_timestamp())::float8"
_PATIENCE = "SELECT setting::int FROM pg_settings WHERE name = 'citus.node_connection_timeout'"
_DISTRIBUTE = "Run `inorder distribute`."


async def check_cluster(db: Database) -> list[Finding]:
    if not await db.value(HAS_CITUS):
        return []
    if not await is_distributed(db):
        detail = "This database has Citus, but Inorder's tables are not distributed."
        return [Finding("cluster", "warn", detail, _DISTRIBUTE)]
    findings = []
    left = [
        row[0] for sql in (UNDISTRIBUTED_TABLES, UNDELEGATED_FUNCTIONS) for row in await db.all(sql)
    ]
    if left:
        detail = f"These are not distributed: {', '.join(name.partition('(')[0] for name in left)}."
        findings.append(Finding("cluster", "fail", detail, _DISTRIBUTE))
    if await db.value(_PATIENCE) >= db.address.timeout * 1000:
        detail = (
            "Citus waits longer for a silent node than Inorder does, which ties up connections."
        )
        fix = "Set `citus.node_connection_timeout = 2s` on the coordinator."
        findings.append(Finding("cluster", "warn", detail, fix))
    async with db.transaction() as tx:
        await tx.run("SET LOCAL citus.node_connection_timeout = '2s'")
        began, workers, ended = await tx.value(_NOW), await tx.all(_WORKERS), await tx.value(_NOW)
    for name, synced, success, result in workers:
        findings += _of_worker(name, synced, result if success else None, began, ended)
    detail = f"Citus {await citus_version(db)} has {(await spread(db))[1]}, and all respond."
    return findings or [Finding("cluster", "ok", detail)]


def _of_worker(
    name: str, synced: bool, facts: str | None, began: float, ended: float
) -> list[Finding]:
    if facts is None:
        detail = f"The worker {name} does not respond, so its tenants cannot be served."
        fix = "Start it, or promote its replica and name that with `citus_update_node`."
        return [Finding("cluster", "fail", detail, fix)]
    clock, *pairs = facts.split()
    settings = dict(pair.split("=") for pair in pairs)
    findings = [
        Finding(
            "cluster",
            "fail",
            f"The worker {name} has {setting} off, so it can lose events that were acknowledged.",
            f"Set `{setting} = on` there.",
        )
        for setting in _MUST_BE_ON
        if settings[setting] == "off"
    ]
    if not synced:
        detail = f"The worker {name} lacks Citus's metadata, so its tenants cannot publish."
        fix = "Run `SELECT start_metadata_sync_to_all_nodes()` on the coordinator."
        findings.append(Finding("cluster", "fail", detail, fix))
    if settings["wal_level"] != "logical":
        detail = f"Shards on the worker {name} cannot move while they take writes."
        findings.append(Finding("cluster", "warn", detail, "Set `wal_level = logical` there."))
    if settings["jit"] == "on":
        detail = f"The worker {name} may compile Inorder's short queries, which slows them."
        findings.append(Finding("cluster", "warn", detail, "Set `jit = off` there."))
    if not began - _CLOCK_SECONDS < float(clock) < ended + _CLOCK_SECONDS:
        detail = f"The clock of {name} is over {_CLOCK_SECONDS} seconds from the coordinator's."
        findings.append(Finding("cluster", "warn", detail, "Run NTP on every node."))
    return findings

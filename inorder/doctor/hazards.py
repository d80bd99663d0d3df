"""Conditions under which Inorder works, but worse. Each check reports only what it finds wrong."""

import time

from base.postgres.database import Database
from inorder.doctor.findings import Finding

SKEW_SECONDS = 2
OLD_SECONDS = 300
OLD_TRANSACTIONS = 50_000

# Everything that keeps VACUUM from removing dead rows in this database. The start of another
# role's transaction is hidden, but its age in transactions is not.
_OLDEST = """
SELECT * FROM (
    SELECT 'The transaction of process ' || pid, format('SELECT pg_terminate_backend(%s)', pid),
        extract(epoch FROM now() - xact_start), greatest(age(backend_xmin), age(backend_xid))
    FROM pg_stat_activity
    WHERE coalesce(datname, current_database()) = current_database() AND pid <> pg_backend_pid()
        AND coalesce(backend_xmin, backend_xid) IS NOT NULL AND usesysid IS NOT NULL
    UNION ALL
    SELECT 'A prepared transaction', format('ROLLBACK PREPARED %L', gid),
        extract(epoch FROM now() - prepared), age(transaction)
    FROM pg_prepared_xacts WHERE database = current_database()
    UNION ALL
    SELECT 'The replication slot ' || slot_name,
        format('SELECT pg_drop_replication_slot(%L)', slot_name), NULL, age(xmin)
    FROM pg_replication_slots WHERE xmin IS NOT NULL
) holder (what, ending, seconds, behind)
WHERE seconds > $1 OR behind > $2 ORDER BY behind DESC LIMIT 3
"""
_TERMINATE = "pg_terminate_backend(integer, bigint)"
_MAY_TERMINATE = f"""
SELECT has_function_privilege(session_user, '{_TERMINATE}', 'EXECUTE'), quote_ident(session_user)
"""


async def check_clock(db: Database) -> list[Finding]:
    before = time.time()
    theirs = await db.value("SELECT extract(epoch FROM clock_timestamp())::float8")
    # However slow the query was, the clocks differ by at least this much.
    ahead, behind = theirs - time.time(), before - theirs
    if max(ahead, behind) <= SKEW_SECONDS:
        return []
    skew = f"{_duration(ahead)} ahead of" if ahead > 0 else f"{_duration(behind)} behind"
    detail = (
        f"Clock skew: the database's clock is {skew} this machine's. The database dates events, "
        "and nodes date signatures, which receivers check."
    )
    return [Finding("clock", "warn", detail, "Synchronize both machines with NTP.")]


async def check_old_transactions(db: Database) -> list[Finding]:
    findings = []
    for what, ending, seconds, behind in await db.all(_OLDEST, OLD_SECONDS, OLD_TRANSACTIONS):
        since = f"has been open for {_duration(float(seconds))} and " if seconds else ""
        detail = (
            f"{what} {since}is {behind:,} transactions old. Until it ends, PostgreSQL keeps every "
            "dead row, so tables grow and writes slow down."
        )
        fix = f"If it is not a backup or other work that you need, end it with `{ending}`."
        findings.append(Finding("transactions", "warn", detail, fix))
    return findings


async def check_privileges(db: Database) -> list[Finding]:
    [(allowed, login)] = await db.all(_MAY_TERMINATE)
    if allowed:
        return []
    detail = (
        f"The role {login} lacks EXECUTE on pg_terminate_backend. A node that freezes while it "
        "holds a lock can then block publishing until its connection ends."
    )
    fix = f"As a superuser, run `GRANT EXECUTE ON FUNCTION {_TERMINATE} TO {login}`."
    return [Finding("privileges", "warn", detail, fix)]


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds"

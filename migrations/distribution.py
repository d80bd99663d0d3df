"""Shards the schema by tenant on Citus.

It works from the catalogue, so a later migration has nothing to declare. A table with a column
`tenant` is sharded by it, and `tenants` by its `id`, so all of a tenant's rows are on one node.
The other tables stay ordinary ones on the coordinator: a reference table could not be written
while any node is down.
"""

from graphlib import TopologicalSorter
from typing import Any

from base.postgres.shards import HAS_CITUS, IS_DISTRIBUTED

# They take the tenant first, and judge the server that they run on, so that must be the shard's.
DELEGATED = ("append", "check_log")

# With one connection to each node, a transaction can change tables that refer to each other.
# Citus calls every trigger unsafe, because one might read other shards. Inorder's read none.
_SETTINGS = """
SELECT set_config('citus.multi_shard_modify_mode', 'sequential', true),
       set_config('citus.enable_unsafe_triggers', 'on', true),
       set_config('citus.shard_replication_factor', '1', true)
"""
# Each with its distribution column, and the tables that it refers to.
UNDISTRIBUTED_TABLES = """
SELECT relname::text, attname::text, ARRAY(
    SELECT parent.relname::text FROM pg_constraint JOIN pg_class parent ON parent.oid = confrelid
    WHERE conrelid = c.oid AND confrelid <> c.oid)
FROM pg_class c JOIN pg_attribute
    ON attrelid = c.oid AND attname = CASE relname WHEN 'tenants' THEN 'id' ELSE 'tenant' END
WHERE relnamespace = 'inorder'::regnamespace AND relkind = 'r'
  AND NOT relation_is_a_known_shard(c.oid)
  AND c.oid NOT IN (SELECT logicalrelid FROM pg_dist_partition WHERE partmethod = 'h')
ORDER BY relname
"""
UNDELEGATED_FUNCTIONS = f"""
SELECT p.oid::regprocedure::text FROM pg_proc p
WHERE pronamespace = 'inorder'::regnamespace AND proname IN {DELEGATED} AND (
    'plan_cache_mode=force_generic_plan' = ANY (proconfig) OR NOT EXISTS (
        SELECT FROM pg_dist_object
        WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND force_delegation))
"""
_FIRST_TABLE = """
SELECT create_distributed_table('inorder.tenants', 'id', colocate_with => 'none')
"""
_TABLE = (
    "SELECT create_distributed_table($1::text::regclass, $2, colocate_with => 'inorder.tenants')"
)
_FUNCTION = """
SELECT create_distributed_function(
    $1::text::regprocedure, '$' || 1, colocate_with => 'inorder.tenants', force_delegation => true)
"""
_TRIGGERS = """
SELECT tgrelid::regclass::text, quote_ident(tgname) FROM pg_trigger
WHERE tgrelid = ANY ($1::text[]::regclass[]) AND NOT tgisinternal AND tgenabled = 'O'
  AND starts_with(tgfoid::regproc::text, 'inorder.')
"""


def is_distributed(connection: Any) -> bool:
    run = connection.exec_driver_sql
    return bool(run(HAS_CITUS).scalar() and run(IS_DISTRIBUTED).scalar())


def allow_changes(connection: Any) -> None:
    """Call it first in a transaction that changes a distributed schema."""
    connection.exec_driver_sql(_SETTINGS)


def distribute_rest(connection: Any) -> list[str]:
    """Distributes whatever is not distributed yet, and returns the names of the tables."""
    run = connection.exec_driver_sql
    rows = run(UNDISTRIBUTED_TABLES).all()
    columns = {name: column for name, column, _ in rows}
    order = TopologicalSorter({name: {"tenants", *up} - {name} for name, _, up in rows})
    names = [name for name in order.static_order() if name in columns]
    tables = [f"inorder.{connection.dialect.identifier_preparer.quote(name)}" for name in names]
    for name, table in zip(names, tables, strict=True):
        if name == "tenants":
            run(_FIRST_TABLE)
        else:
            run(_TABLE, (table, columns[name]))
    if tables:
        _drop_local_rows(run, tables)
    for (function,) in run(UNDELEGATED_FUNCTIONS).all():
        # Citus needs the value of the tenant to plan a statement.
        run(f"ALTER FUNCTION {function} RESET plan_cache_mode")
        run(_FUNCTION, (function,))
    return names


def _drop_local_rows(run: Any, tables: list[str]) -> None:
    """Citus leaves a hidden copy on the coordinator, which retention and erasure would miss."""
    triggers = run(_TRIGGERS, (tables,)).all()
    run("SET LOCAL citus.enable_ddl_propagation = off")
    for table, trigger in triggers:
        run(f"ALTER TABLE {table} DISABLE TRIGGER {trigger}")
    run("SET LOCAL citus.enable_ddl_propagation = on")
    for table in tables:
        run("SELECT truncate_local_data_after_distributing_table($1::text::regclass)", (table,))
    run("SET LOCAL citus.enable_ddl_propagation = off")
    for table, trigger in triggers:
        run(f"ALTER TABLE {table} ENABLE TRIGGER {trigger}")
    run("SET LOCAL citus.enable_ddl_propagation = on")

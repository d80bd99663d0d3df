"""What can be checked on plain PostgreSQL."""

from tests.support.commands import inorder

_COORDINATORS_OWN = {"alembic_version", "installation", "workers"}
# Citus enforces a key only within a shard.
_FIRST_COLUMNS = """
SELECT c.relname, attname FROM pg_class c
LEFT JOIN (
    SELECT indrelid AS relid, indkey[0] AS first FROM pg_index WHERE indisunique OR indisexclusion
    UNION SELECT conrelid, conkey[1] FROM pg_constraint WHERE contype = 'f'
) keys ON relid = c.oid
LEFT JOIN pg_attribute ON attrelid = c.oid AND attnum = first
WHERE relnamespace = 'inorder'::regnamespace AND relkind IN ('r', 'p')
"""


async def unshardable(sql):
    return {
        table
        for table, column in await sql.fetch(_FIRST_COLUMNS)
        if table not in _COORDINATORS_OWN and column != ("id" if table == "tenants" else "tenant")
    }


async def test_every_key_of_every_table_begins_with_the_tenant(sql):
    assert await unshardable(sql) == set()
    await sql.execute(
        """
        CREATE TABLE inorder.good (tenant text, id int, PRIMARY KEY (tenant, id));
        CREATE TABLE inorder.keyless (tenant text);
        CREATE TABLE inorder.late (tenant text, id int, PRIMARY KEY (id, tenant));
        CREATE TABLE inorder.unique_id (tenant text PRIMARY KEY, id int UNIQUE);
        CREATE TABLE inorder.to_worker (tenant text PRIMARY KEY, w text REFERENCES inorder.workers);
        """
    )
    assert await unshardable(sql) == {"keyless", "late", "unique_id", "to_worker"}


async def test_distribute_says_that_citus_is_missing_and_changes_nothing(databases, tmp_path):
    async with databases.fresh(migrated=False) as url:
        for database_url in (url, None):
            result = await inorder(tmp_path, "distribute", database_url=database_url)
            assert result.returncode == 1
            assert "Citus" in result.stderr and "Traceback" not in result.stderr
        assert "no schema" in (await inorder(tmp_path, "backup", "b", database_url=url)).stderr
    assert list(tmp_path.iterdir()) == []

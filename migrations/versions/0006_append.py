"""Appends through a function that notices a lost tail.

It comes last and is short, because nodes of 0.1 can publish until it commits and not afterwards.
"""

from importlib import import_module

from alembic import op

revision = "0006"
down_revision = "0005"

# Reading the catalogue can take a second, so it is done before anything is locked. What a
# publisher adds meanwhile is found among the newest events.
TYPES = "INSERT INTO inorder.types SELECT DISTINCT tenant, type FROM inorder.event_types"
HEADS = "SELECT tenant, head FROM inorder.logs"
LATE_TYPES = """
INSERT INTO inorder.types
SELECT DISTINCT l.tenant, e.type
FROM inorder.logs l LEFT JOIN unnest($1::text[], $2::bigint[]) before (tenant, head)
    ON before.tenant = l.tenant,
    LATERAL (
        SELECT type FROM inorder.events
        WHERE tenant = l.tenant AND position > coalesce(before.head, 0) OFFSET 0) e
ON CONFLICT DO NOTHING
"""

# Only nodes of 0.1 write `logs.logged_at`. They report this class of error as a 503.
REFUSE_OLD_NODE = """
CREATE FUNCTION inorder.refuse_old_node() RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'its schema is newer than this node, which must be upgraded'
        USING ERRCODE = 'operator_intervention';
END $$
"""

TABLES = """
LOCK TABLE inorder.tenants, inorder.logs, inorder.event_types, inorder.events;

-- Retention in 0.1 takes a gap for expired events. Without this name it cannot delete any.
ALTER TABLE inorder.tenants RENAME COLUMN pruned_logged_at TO pruned_until;

ALTER TABLE inorder.logs RENAME COLUMN logged_at TO last_logged_at;

ALTER TABLE inorder.logs
    ADD COLUMN era BIGINT DEFAULT '0' NOT NULL,
    ADD COLUMN writes BIGINT DEFAULT '0' NOT NULL,
    ADD COLUMN epoch BIGINT DEFAULT '0' NOT NULL,
    ADD COLUMN mark TEXT,
    ADD COLUMN origin TEXT,
    ADD COLUMN timeline TEXT,
    ADD COLUMN alive_at TIMESTAMPTZ DEFAULT now() NOT NULL,
    ADD COLUMN clock_steps BIGINT[] DEFAULT '{}' NOT NULL,
    ADD COLUMN created_at TIMESTAMPTZ DEFAULT now() NOT NULL,
    ADD COLUMN logged_at TIMESTAMPTZ
        CONSTRAINT logs_old_node CHECK (
            CASE WHEN logged_at IS NULL THEN true ELSE inorder.refuse_old_node() END),
    DROP CONSTRAINT logs_pkey,
    ADD PRIMARY KEY (tenant, era);

ALTER TABLE inorder.event_types ADD COLUMN published BOOLEAN DEFAULT 'false' NOT NULL;

DROP TRIGGER append_only ON inorder.events
"""

KEEP_EVENTS = """
CREATE OR REPLACE FUNCTION inorder.keep_events() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'DELETE' AND current_setting('inorder.pruning', true) = 'on' THEN
        RETURN OLD;
    ELSIF TG_OP = 'UPDATE' AND current_setting('inorder.erasing', true) = 'on' THEN
        OLD.erased := true;
        OLD.key := NULL;
        OLD.attributes := NULL;
        OLD.data := 'null';
        IF NEW IS NOT DISTINCT FROM OLD THEN
            RETURN NEW;
        END IF;
    END IF;
    RAISE EXCEPTION 'inorder.events is append-only: % is refused', TG_OP
        USING ERRCODE = 'restrict_violation';
END $$
"""

TRIGGERS = """
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE ON inorder.events
FOR EACH ROW EXECUTE FUNCTION inorder.keep_events();

CREATE TRIGGER never_truncated BEFORE TRUNCATE ON inorder.events
FOR EACH STATEMENT EXECUTE FUNCTION inorder.keep_events()
"""

# Cheap enough for every append. It changes with every restart, promotion and restore.
SERVER_MARK = """
CREATE FUNCTION inorder.server_mark() RETURNS text LANGUAGE sql STABLE AS $$
    SELECT extract(epoch FROM pg_postmaster_start_time())::text
        || ' ' || pg_relation_filepath('inorder.logs')
$$
"""

# A restart or a crash keeps both results. A restore from a dump changes `origin`, and a promotion
# changes `timeline`. Where a provider hides them, every restart counts as a failover.
SERVER_IDENTITY = """
CREATE FUNCTION inorder.server_identity(OUT origin text, OUT timeline text)
LANGUAGE plpgsql AS $$
BEGIN
    origin := (SELECT oid FROM pg_database WHERE datname = current_database())
        || '/' || 'inorder.logs'::regclass::oid;
    timeline := inorder.server_mark();
    origin := origin || '/' || (pg_control_system()).system_identifier;
    timeline := left(pg_walfile_name(pg_current_wal_lsn()), 8);
EXCEPTION WHEN insufficient_privilege OR feature_not_supported OR undefined_function
    OR object_not_in_prerequisite_state THEN
    RETURN;
END $$
"""

# Null, except on Citus, where it names the node that has the tenant's shards. A failover keeps that
# name, and a move of the shards changes it. No other node can judge the log.
SHARD_NODE = """
CREATE FUNCTION inorder.shard_node(text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    node int;
BEGIN
    IF to_regclass('pg_catalog.pg_dist_partition') IS NULL THEN
        RETURN NULL;
    ELSIF NOT EXISTS (
        SELECT FROM pg_dist_partition
        WHERE logicalrelid = 'inorder.logs'::regclass AND partmethod = 'h') THEN
        RETURN NULL;
    END IF;
    SELECT groupid INTO node FROM pg_dist_placement JOIN pg_dist_local_group USING (groupid)
    WHERE shardid = (SELECT get_shard_id_for_distribution_column('inorder.logs', $1));
    IF NOT FOUND THEN
        RAISE EXCEPTION 'the shards of the tenant are moving, or their node has no metadata yet'
            USING ERRCODE = 'cannot_connect_now';
    END IF;
    RETURN node;
END $$
"""

# A plan is cached while a table is still tiny, and must hold when it is not.
PLANS = "SET enable_seqscan = off SET jit = off SET plan_cache_mode = force_generic_plan"

# Ends an UPDATE of the log's row. A row's lock does not follow it when Citus moves its shard, so
# another writer may have got in since it was read.
UNLESS_MOVED = """WHERE tenant = $1 AND era = log.era AND writes = log.writes;
    IF NOT FOUND THEN
        RAISE EXCEPTION 'the shards of the tenant have just moved'
            USING ERRCODE = 'serialization_failure';
    END IF;"""

# No log issues more than one position every 2 microseconds, so from any copy of a log's row it
# follows that no position above `head + (now + margin - alive_at) / 2 microseconds` was issued.
# The margin allows for clocks that differ between servers. A gap jumps to that ceiling and moves
# `alive_at` past the margin, so the ceiling of an older backup stays above it.
CHECK_LOG = f"""
CREATE FUNCTION inorder.check_log(
    text, lossless boolean DEFAULT false, restored boolean DEFAULT false,
    seen_log timestamptz DEFAULT NULL, seen_head bigint DEFAULT 0, patient boolean DEFAULT true
) RETURNS bigint LANGUAGE plpgsql {PLANS} AS $$
DECLARE
    log inorder.logs;
    server record := inorder.server_identity();
    clock timestamptz;
    horizon timestamptz;
    why text;
    jump bigint := 0;
BEGIN
    IF patient THEN
        SELECT * INTO log FROM inorder.logs WHERE tenant = $1
        ORDER BY era DESC LIMIT 1 FOR NO KEY UPDATE;
    ELSE
        SELECT * INTO log FROM inorder.logs WHERE tenant = $1
        ORDER BY era DESC LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED;
    END IF;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    clock := clock_timestamp();
    horizon := clock + interval '30 seconds';
    server.origin := concat_ws('@', server.origin, inorder.shard_node($1));
    IF nullif(split_part(log.origin, '@', 2), '') <> nullif(split_part(server.origin, '@', 2), '')
    THEN
        -- Citus has moved the shard, which loses nothing.
        log.origin := server.origin;
        log.timeline := server.timeline;
    END IF;
    seen_head := CASE WHEN seen_log = log.created_at THEN seen_head ELSE 0 END;
    why := CASE
        WHEN restored OR log.origin <> server.origin THEN 'restore'
        WHEN log.timeline <> server.timeline AND NOT lossless THEN 'failover'
        WHEN log.head < seen_head THEN 'went_backwards'
    END;
    IF why IS NOT NULL THEN
        IF log.alive_at > horizon + interval '1 second' THEN
            -- One of the clocks is wrong, so assume that the log's whole life was lost.
            log.alive_at := least(log.created_at, clock - interval '1 hour');
        END IF;
        jump := least(
            greatest(extract(epoch FROM horizon - log.alive_at) * 500000, 1000)
                + greatest(seen_head - log.head, 0),
            (9007199254740991 - log.head) / 4);
        log.epoch := log.head + jump + 1;
        log.alive_at := horizon;
        INSERT INTO inorder.gaps (tenant, after, next, at, cause)
        VALUES ($1, log.head, log.epoch, clock, why);
    ELSIF log.alive_at NOT BETWEEN clock AND horizon + interval '1 second' THEN
        log.alive_at := clock;
    END IF;
    log.mark := inorder.server_mark();
    -- Nodes may have cached schemas under a revision that was lost, so it jumps as well.
    UPDATE inorder.logs
    SET head = log.head + jump, schema_revision = log.schema_revision + jump, epoch = log.epoch,
        mark = log.mark, origin = server.origin, timeline = server.timeline,
        alive_at = log.alive_at, writes = log.writes + 1, era = (log.writes + 1) / 128
    {UNLESS_MOVED}
    RETURN CASE WHEN why IS NULL THEN 0 ELSE log.epoch END;
END $$
"""

# Returns the previous head and then each stream's previous sequence. It returns null, and changes
# nothing, if the schemas have changed or the log needs `check_log`.
APPEND = f"""
CREATE FUNCTION inorder.append(
    text, revision bigint,
    ids text[], stream_of text[], type_of text[], keys text[], timestamps timestamptz[],
    attributes_of jsonb[], data_of bytea[], stream_numbers int[], places_in_stream int[],
    stream_names text[], kind_streams text[], kind_types text[],
    seen_log timestamptz, seen_head bigint
) RETURNS bigint[] LANGUAGE plpgsql {PLANS} AS $$
DECLARE
    log inorder.logs;
    size int := cardinality(ids);
    clock timestamptz;
    sequences bigint[];
    has_new_kind boolean;
BEGIN
    SELECT * INTO log FROM inorder.logs WHERE tenant = $1
    ORDER BY era DESC LIMIT 1 FOR NO KEY UPDATE;
    IF NOT FOUND OR log.schema_revision <> revision
        OR log.mark IS DISTINCT FROM inorder.server_mark()
        OR (log.created_at = seen_log AND log.head < seen_head) THEN
        RETURN NULL;
    END IF;

    clock := clock_timestamp();
    IF clock < log.last_logged_at - interval '1 second' THEN
        log.clock_steps := log.clock_steps[cardinality(log.clock_steps) - 62:] || log.head;
        log.last_logged_at := clock;
    END IF;
    log.last_logged_at := greatest(log.last_logged_at, clock);
    log.alive_at := CASE WHEN log.alive_at > clock + interval '31 seconds' THEN clock
        ELSE greatest(log.alive_at + size * interval '2 microseconds', clock) END;
    UPDATE inorder.logs
    SET head = log.head + size, last_logged_at = log.last_logged_at, alive_at = log.alive_at,
        clock_steps = log.clock_steps, writes = log.writes + 1, era = (log.writes + 1) / 128
    {UNLESS_MOVED}

    SELECT ARRAY(
        SELECT coalesce(
            (SELECT sequence FROM inorder.events WHERE tenant = $1 AND stream = s.name
             ORDER BY sequence DESC LIMIT 1),
            (SELECT sequence FROM inorder.streams WHERE tenant = $1 AND name = s.name), 0)
        FROM (SELECT unnest(stream_names) AS name) s
    ), EXISTS (
        SELECT FROM (SELECT unnest(kind_streams) AS stream, unnest(kind_types) AS type) k
        WHERE (
            SELECT published FROM inorder.event_types
            WHERE tenant = $1 AND stream = k.stream AND type = k.type) IS NOT TRUE
    ) INTO sequences, has_new_kind;
    IF has_new_kind THEN
        INSERT INTO inorder.streams (tenant, name, sequence)
        SELECT $1, unnest(stream_names), 0 ON CONFLICT DO NOTHING;
        INSERT INTO inorder.types (tenant, type)
        SELECT $1, unnest(kind_types) ON CONFLICT DO NOTHING;
        INSERT INTO inorder.event_types AS k (tenant, stream, type, published)
        SELECT $1, unnest(kind_streams), unnest(kind_types), true
        ON CONFLICT (tenant, stream, type) DO UPDATE SET published = true WHERE NOT k.published;
    END IF;

    INSERT INTO inorder.events
        (tenant, position, sequence, timestamp, logged_at, id, stream, type, key, attributes, data)
    SELECT $1, log.head + e.n, sequences[e.number] + e.place,
        coalesce(e.timestamp, clock + (e.n - 1) * interval '1 microsecond'), log.last_logged_at,
        e.id, e.stream, e.type, e.key, e.attributes, e.data
    FROM (
        SELECT unnest(ids), unnest(stream_of), unnest(type_of), unnest(keys), unnest(timestamps),
            unnest(attributes_of), unnest(data_of), unnest(stream_numbers),
            unnest(places_in_stream), generate_series(1, size)
    ) e (id, stream, type, key, timestamp, attributes, data, number, place, n);
    RETURN log.head || sequences;
END $$
"""

# It now refuses a tenant that is being deleted. Replacing it keeps its grants.
PUBLISH = (
    import_module("migrations.versions.0001_initial")
    .PUBLISH.replace("CREATE FUNCTION", "CREATE OR REPLACE FUNCTION")
    .replace("WHERE t.id =", "WHERE t.deleted_at IS NULL AND t.id =")
)

# An empty log has nothing to lose, and takes the mark of the first server that a node finds it on.
MARK_LOGS = "SELECT inorder.check_log(tenant) FROM inorder.logs WHERE head > 0"
# This may be an old backup that is about to be marked as restored.
LAST_ALIVE = "UPDATE inorder.logs SET alive_at = least(last_logged_at, alive_at)"


def upgrade() -> None:
    run = op.get_bind().exec_driver_sql
    heads = run(HEADS).all()
    for statement in (
        TYPES,
        REFUSE_OLD_NODE,
        *TABLES.split(";\n\n"),
        KEEP_EVENTS,
        *TRIGGERS.split(";\n\n"),
        SERVER_MARK,
        SERVER_IDENTITY,
        SHARD_NODE,
        CHECK_LOG,
        APPEND,
        PUBLISH,
        MARK_LOGS,
        LAST_ALIVE,
    ):
        run(statement)
    run(LATE_TYPES, ([tenant for tenant, _ in heads], [head for _, head in heads]))

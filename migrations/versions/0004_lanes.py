"""Lanes, scopes and smaller attempts."""

from alembic import op

revision = "0004"
down_revision = "0003"

STATEMENTS = """
ALTER TABLE inorder.systems
    ADD COLUMN scope JSONB,
    ADD COLUMN lanes SMALLINT DEFAULT '1' NOT NULL,
    ADD COLUMN lane_by TEXT DEFAULT 'key' NOT NULL,
    ADD COLUMN sent_through BIGINT DEFAULT '0' NOT NULL,
    ADD COLUMN sent_epoch BIGINT DEFAULT '0' NOT NULL,
    DROP CONSTRAINT systems_worker_id_fkey;

-- A worker of an earlier release can then neither renew its lease nor load a system.
ALTER TABLE inorder.workers RENAME COLUMN leaving TO draining;

ALTER TABLE inorder.systems RENAME COLUMN seen_revision TO loaded_revision;

-- A running system may have sent a request that it did not record.
UPDATE inorder.systems s SET sent_through = CASE
    WHEN state = 'running' THEN (SELECT head FROM inorder.logs WHERE tenant = s.tenant)
    ELSE (
        SELECT coalesce(max(greatest(c.accepted, c.failed_through)), 0) FROM inorder.webhooks w
        JOIN inorder.cursors c ON c.tenant = w.tenant AND c.webhook_id = w.id
        WHERE w.tenant = s.tenant AND w.system_id = s.id)
END;

ALTER TABLE inorder.cursors
    ADD COLUMN lane SMALLINT DEFAULT '0' NOT NULL,
    DROP CONSTRAINT cursors_pkey,
    ADD PRIMARY KEY (tenant, webhook_id, lane, fence);

ALTER TABLE inorder.cursors ALTER lane DROP DEFAULT, ALTER fence DROP DEFAULT;

CREATE TABLE inorder.webhook_versions (
    tenant TEXT COLLATE "C" NOT NULL,
    system BIGINT NOT NULL,
    version BIGINT NOT NULL,
    webhook_id TEXT COLLATE "C" NOT NULL,
    facts JSONB NOT NULL,
    PRIMARY KEY (tenant, system, version)
);

ALTER TABLE inorder.attempts RENAME TO former_attempts;

CREATE TABLE inorder.attempts (
    system BIGINT NOT NULL,
    id BIGINT NOT NULL,
    version BIGINT NOT NULL,
    position BIGINT NOT NULL,
    last_position BIGINT NOT NULL,
    previous_position BIGINT NOT NULL,
    duration_us INTEGER NOT NULL,
    attempt INTEGER NOT NULL,
    events SMALLINT NOT NULL,
    status SMALLINT,
    lane SMALLINT NOT NULL,
    kind CHAR(1) NOT NULL,
    tenant TEXT COLLATE "C" NOT NULL,
    event_id TEXT COLLATE "C" NOT NULL,
    error TEXT,
    response TEXT,
    detail JSONB
);

-- An earlier attempt's URL is known only if the webhook's URL has not been edited since.
WITH known AS MATERIALIZED (
    SELECT w.tenant, w.id, w.url, (
        SELECT coalesce(extract(epoch FROM max(h.at)) * 1e6, 0)::bigint FROM inorder.history h
        WHERE h.tenant = w.tenant AND h.system_id = w.system_id AND h.action = 'webhook_edited'
          AND h.detail->>'webhookId' = w.id AND h.detail->'fields' @> '"url"') AS since
    FROM inorder.webhooks w
), old AS (
    SELECT a.*, s.slot, k.url, hashtextextended(a.webhook_id, (k.id IS NULL)::int) AS version
    FROM inorder.former_attempts a
    JOIN inorder.systems s ON s.tenant = a.tenant AND s.id = a.system_id
    LEFT JOIN known k ON k.tenant = a.tenant AND k.id = a.webhook_id AND a.id > k.since
), versions AS (
    INSERT INTO inorder.webhook_versions
    SELECT tenant, slot, version, webhook_id, jsonb_build_object('url', url)
    FROM old GROUP BY tenant, slot, version, webhook_id, url
)
INSERT INTO inorder.attempts
SELECT slot, id, version, position, last_position, 0, least(duration_ms * 1000, 2147483647),
    attempt, events, status, 0, left(kind, 1), tenant, event_id,
    CASE WHEN NOT accepted THEN coalesce(error, '') END, response
FROM old;

DROP TABLE inorder.former_attempts;

ALTER TABLE inorder.attempts ADD PRIMARY KEY (tenant, system, id, version);

CREATE INDEX attempts_failed ON inorder.attempts (tenant, system, id) WHERE error IS NOT NULL;

CREATE INDEX attempts_span
    ON inorder.attempts (tenant, system, length(to_hex(last_position - position)), (position / 128))
"""


def upgrade() -> None:
    for statement in STATEMENTS.split(";\n\n"):
        op.get_bind().exec_driver_sql(statement)

# Example Prometheus alert rules. Every node reports the installation's gauges, hence `max`.
groups:
  - name: inorder
    rules:
      # The first two assume that the scrape job is named `inorder`.
      - alert: InorderNodeDown
        expr: up{job="inorder"} == 0
        for: 2m
        annotations:
          summary: "The node {{ $labels.instance }} does not respond to scrapes."
      - alert: InorderNoNode
        expr: absent(up{job="inorder"} == 1)
        for: 2m
        annotations:
          summary: No node responds to scrapes, so none of the rules below can fire.
      - alert: InorderWritesRefused
        expr: sum by (cause) (increase(inorder_database_writes_refused_total[2m])) > 0
        for: 3m
        annotations:
          summary: "PostgreSQL refuses writes ({{ $labels.cause }}). Run `inorder doctor`."
      - alert: InorderLogGap
        expr: time() - max(inorder_last_gap_timestamp_seconds) < 3600
        annotations:
          summary: A log has a new gap after a failover or restore. Its newest events may have been lost.
      - alert: InorderSystemHalted
        expr: max(inorder_systems{state="halted"}) > 0
        for: 30m
        annotations:
          summary: A system has been halted for 30 minutes. Its owner was emailed.
      - alert: InorderDeliveryBehind
        expr: max(inorder_oldest_owed_seconds{state="running"}) > 900
        for: 5m
        annotations:
          summary: A running system has a pending event that is more than 15 minutes old.
      - alert: InorderAlertsUnsent
        expr: max(inorder_alerts_unsent) > 0
        for: 10m
        annotations:
          summary: The mail server is not accepting the emails to owners.
      - alert: InorderNoWorker
        expr: max(inorder_workers) == 0
        for: 1m
        annotations:
          summary: No worker holds a lease, so nothing is delivered.
      - alert: InorderDatabaseUnreachable
        expr: inorder_database_up == 0
        for: 1m
        annotations:
          summary: A node cannot read from PostgreSQL.
      - alert: InorderShardsUnreachable
        expr: max(inorder_database_shards_unreachable) > 0
        for: 1m
        annotations:
          summary: A Citus worker is down, so its tenants cannot be served.
      - alert: InorderEventsRejected
        expr: max(inorder_events_rejected) > 0
        annotations:
          summary: Events from inorder.publish() were refused. See GET /api/rejected-events.
      - alert: InorderPublishingSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(inorder_publish_commit_seconds_bucket[5m]))) > 1
        for: 10m
        annotations:
          summary: One commit in a hundred takes more than a second.

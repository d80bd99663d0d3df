# Example Prometheus alert rules. Every node reports the installation's gauges, hence `max`.
groups:
  - name: inorder
    rules:
      - alert: InorderSystemHalted
        expr: max(inorder_systems{state="halted"}) > 0
        for: 30m
        annotations:
          summary: A system has been halted for 30 minutes. Its owner was emailed.
      - alert: InorderDeliveryBehind
        expr: max(inorder_oldest_owed_seconds{state="running"}) > 900
        for: 5m
        annotations:
          summary: A running system owes an event that is more than 15 minutes old.
      - alert: InorderAlertsUnsent
        expr: max(inorder_alerts_unsent) > 0
        for: 10m
        annotations:
          summary: The mail server is not taking the emails to owners.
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
      - alert: InorderEventsRejected
        expr: max(inorder_events_rejected) > 0
        annotations:
          summary: Events from inorder.publish() were refused. See GET /api/rejected-events.
      - alert: InorderPublishingSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(inorder_publish_commit_seconds_bucket[5m]))) > 1
        for: 10m
        annotations:
          summary: One commit in a hundred takes more than a second.

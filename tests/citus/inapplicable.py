"""The ordinary tests that `make citus` leaves out, by reason."""

_SETTINGS = "tests/base/postgres/test_server_settings.py::"
_BACKUP = "tests/inorder/backup/test_backup.py::"

INAPPLICABLE = {
    "It alters the server that it is connected to, which here is only the coordinator.": [
        f"{_SETTINGS}test_refused_writes_show_everywhere",
        f"{_SETTINGS}test_without_the_right_to_end_sessions",
    ],
    "It needs a lone append to keep its lock until the client goes on. A worker commits at once.": [
        "tests/base/postgres/test_lock_watch.py::"
        "test_publishing_goes_on_when_the_logs_holder_goes_silent[before_sync",
    ],
    "It restores into a migrated database, and a distributed one is refused.": [
        f"{_BACKUP}test_restoring_one_backup_twice",
    ],
    "It counts the pages that a plan reads, which Citus does not report.": [
        "tests/streams/reading/test_matching.py::test_the_cost_does_not_grow",
    ],
    "It needs a PostgreSQL that does not have Citus.": [
        "tests/citus/test_without_citus.py",
    ],
}


def applies(test):
    """One that takes no test database needs none, or starts a plain PostgreSQL of its own."""
    listed = tuple(name for names in INAPPLICABLE.values() for name in names)
    return "databases" in test.fixturenames and not test.nodeid.startswith(listed)

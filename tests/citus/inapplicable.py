"""The ordinary tests that `make citus` leaves out, by reason."""

INAPPLICABLE = {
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

"""The warning that comes before lanes are turned on."""

from inorder.cli.shared.terminal import warn


def warn_of_lanes(system: str) -> None:
    warn(
        f"With more than one lane, the events of {system} stay in order only within each lane. "
        "Its receiver must store one position for each lane (the header inorder-lane). "
        "A receiver that stores only one position would discard events as duplicates."
    )

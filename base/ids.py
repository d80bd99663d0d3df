"""Generated ids."""

import os
import time


def new_id(prefix: str) -> str:
    """The time comes first, so that ids list in order of creation and indexes grow at one end."""
    return f"{prefix}_{time.time_ns() // 1000:013x}{os.urandom(7).hex()}"

"""Describes the machine that a figure was measured on."""

import os
import platform
import subprocess
from contextlib import suppress
from pathlib import Path

import psutil

from inorder.server.binaries import installed_binaries


def describe_machine() -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = psutil.virtual_memory().total / (1 << 30)
    postgres = subprocess.check_output([installed_binaries() / "postgres", "--version"], text=True)
    return (
        f"{cores} cores ({_processor()}) and {memory:.0f} GiB, with {platform.system()}, "
        f"Python {platform.python_version()} and PostgreSQL {postgres.split()[2]}"
    )


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()

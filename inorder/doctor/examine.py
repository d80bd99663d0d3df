"""Runs the checks in order."""

import asyncio
import logging
from pathlib import Path

from base.errors import StartupError
from inorder.cli.shared.endpoint import find_data_dir
from inorder.doctor.database import check_database
from inorder.doctor.findings import Finding
from inorder.doctor.mail import check_mail
from inorder.server.data_dir import CLUSTER, DataDir
from inorder.server.settings import Settings, load_settings
from inorder.server.storage import open_storage
from systems.alerts.addresses import email_address


def examine(data_dir: Path | None, send_to: str | None) -> list[Finding]:
    send_to = None if send_to is None else email_address(send_to, "--send-to")
    # What would be logged is among the findings.
    logging.getLogger("inorder").addHandler(logging.NullHandler())
    local = find_data_dir()
    try:
        settings = load_settings(data_dir=data_dir or (local and local.path))
    except StartupError as error:
        return [Finding("settings", "fail", error.detail)]
    return [
        Finding("settings", "ok", "Every INORDER_* setting that is given is valid."),
        *_storage(settings),
        asyncio.run(check_mail(settings, send_to)),
    ]


def _storage(settings: Settings) -> list[Finding]:
    folder = DataDir(settings.data_dir).path
    try:
        # Opening it would create it.
        if not settings.database_url and not (folder / CLUSTER).exists():
            detail = f"INORDER_DATABASE_URL is not set, and {folder} holds no embedded database."
            fix = "Set it, name the folder with --data-dir, or let `inorder serve` create one."
            return [Finding("database", "fail", detail, fix)]
        with open_storage(settings, share=True) as storage:
            return asyncio.run(check_database(settings, storage.url))
    except PermissionError:
        return [Finding("database", "fail", f"Cannot read {folder}.", "Run this as its owner.")]
    except StartupError as error:
        return [Finding("database", "fail", error.detail)]

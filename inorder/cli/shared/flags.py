"""Puts the flag that somebody typed in place of the API's field in an error."""

import re
from collections.abc import Collection

from base.errors import InorderError

_FLAGS = {
    "attributes": "--attribute",
    "autoRestartSeconds": "--auto-restart",
    "batch": "--batch",
    "description": "--description",
    "haltAfter": "--halt-after",
    "headers": "--header-env",
    "match": "--match",
    "maxRequestsPerSecond": "--max-rate",
    "overlapSeconds": "--overlap",
    "ownerEmail": "--owner-email",
    "profile": "--profile",
    "retentionDays": "--retention-days",
    "retry": "--retry",
    "startFrom": "--from",
    "timeoutSeconds": "--timeout",
    "topic": "--topic",
}


def name_flag(error: InorderError, offered: Collection[str]) -> None:
    """Only a flag that this command has: in `apply`, the field is what the file says."""
    field = error.field or ""
    flag = _FLAGS.get(re.split(r"[.\[]", field)[0])
    if flag in offered and error.detail.startswith(named := f"`{field}`"):
        error.detail = f"{flag}{error.detail.removeprefix(named)}"

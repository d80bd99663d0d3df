"""Rewrites the server's errors to name the flag that was typed, instead of the API's field."""

import re
from collections.abc import Collection

from base.errors import InorderError

_FLAGS = {
    "alertEmails": "--alert-email",
    "attributes": "--attribute",
    "autoRestartSeconds": "--auto-restart",
    "batch": "--batch",
    "description": "--description",
    "expiresInSeconds": "--expires-in",
    "haltAfter": "--halt-after",
    "headers": "--header-env",
    "laneBy": "--lane-by",
    "lanes": "--lanes",
    "limits.eventsPerSecond": "--events-per-second",
    "limits.systems": "--max-systems",
    "match": "--match",
    "maxRequestsPerSecond": "--max-rate",
    "oauth.clientId": "--oauth-client-id",
    "oauth.clientSecret": "--oauth-secret-env",
    "oauth.scope": "--oauth-scope",
    "oauth.tokenUrl": "--oauth-token-url",
    "overlapSeconds": "--overlap",
    "ownerEmail": "--owner-email",
    "profile": "--profile",
    "retentionDays": "--retention-days",
    "retry": "--retry",
    "scope.match": "--scope-match",
    "scope.topic": "--scope",
    "signing": "--signing",
    "startFrom": "--from",
    "timeoutSeconds": "--timeout",
    "tls.caCertificate": "--ca-certificate",
    "tls.clientCertificate": "--client-certificate",
    "tls.clientKey": "--client-key",
    "topic": "--topic",
    "warnAfterSeconds": "--warn-after",
}


def name_flag(error: InorderError, offered: Collection[str]) -> None:
    """Names only a flag that this command has. In `apply`, the user typed the field itself."""
    field = error.field or ""
    path = re.split(r"[.\[]", field)
    flag = _FLAGS.get(".".join(path[:2])) or _FLAGS.get(path[0])
    if flag in offered and error.detail.startswith(named := f"`{field}`"):
        error.detail = f"{flag}{error.detail.removeprefix(named)}"

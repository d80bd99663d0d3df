"""Systems and their recovery."""

from typing import Any

from api.openapi.examples.values import ERROR, EVENT_ID, RESPONSE, SYSTEM_ID, TIME, WEBHOOK_ID
from api.openapi.examples.webhooks import WEBHOOK

_OWNER = {"name": "crm", "ownerEmail": "ops@example.com"}
_ABOUT = {"webhookId": WEBHOOK_ID, "eventId": EVENT_ID, "position": 31}

_ATTEMPT = {
    **_ABOUT,
    **RESPONSE,
    "id": "1767323045000000-5f1c2e9a7b3d4c60",
    "url": WEBHOOK["url"],
    "eventType": "user.created",
    "eventKey": None,
    "lane": None,
    "kind": "delivery",
    "lastPosition": 31,
    "events": 1,
    "attempt": 8,
    "at": TIME,
}

EXAMPLES: dict[str, Any] = {
    "NewSystem": _OWNER,
    "SystemChanges": {"retry": {"schedule": [1, 10, 60]}, "autoRestartSeconds": 300},
    "System": {
        "id": SYSTEM_ID,
        **_OWNER,
        "state": "halted",
        "cursor": 30,
        "lag": 12,
        "head": 42,
        "suggestion": None,
        "lastDelivery": {"eventId": "signup-16", "position": 30, "at": TIME},
        "failure": {
            **_ABOUT,
            "attempts": 8,
            "status": 503,
            "error": ERROR,
            "since": TIME,
            "nextAttemptAt": None,
        },
        "alert": {"state": "sent", "at": TIME, "kind": "halted", "error": None},
        "webhooks": [WEBHOOK],
        "haltedAt": TIME,
        "createdAt": TIME,
        "retry": {"schedule": [1, 4, 16, 60, 300, 900, 2400], "on": "transient"},
        "timeoutSeconds": 10,
        "onFailure": "halt",
        "haltAfter": 10,
        "autoRestartSeconds": None,
        "batch": None,
        "maxRequestsPerSecond": None,
        "lanes": 1,
        "laneBy": "key",
        "scope": None,
        "alertEmails": [],
        "warnAfterSeconds": None,
    },
    "Stop": {"notify": False},
    "Skip": {"eventId": EVENT_ID},
    "Seek": {"to": "beginning"},
    "Replay": {"eventId": EVENT_ID},
    "ParkedReplay": {},
    "Queued": {"queued": 1, "state": "running"},
    "Attempt": _ATTEMPT,
    "AttemptDetail": {
        **_ATTEMPT,
        "request": {"headers": {"inorder-attempt": "8"}, "body": '{"position":31}'},
        "responseHeaders": {"Retry-After": "60"},
        "curl": "printf %s '{}' | curl --url https://crm.example.com/hooks --data-binary @-",
    },
    "Lanes": {
        "lanes": 1,
        "laneBy": "key",
        "changing": False,
        "data": [
            {
                "lane": 0,
                "cursor": 30,
                "lag": 12,
                "pending": 4,
                "pendingIsExact": True,
                "failure": None,
            }
        ],
    },
    "EventDelivery": {
        "systemId": SYSTEM_ID,
        "systemName": "crm",
        "webhookId": WEBHOOK_ID,
        "url": WEBHOOK["url"],
        "lane": None,
        "state": "delivered",
        "deliveredAt": TIME,
    },
    "ParkedEvent": {
        **_ABOUT,
        "reason": "skipped",
        "actor": "operator",
        "status": 503,
        "error": ERROR,
        "at": TIME,
    },
    "HistoryEntry": {"action": "started", "actor": "operator", "detail": {}, "at": TIME},
    "Outage": {"since": TIME},
    "Restarted": {"data": [{"tenant": "default", "id": SYSTEM_ID, "name": "crm"}]},
}

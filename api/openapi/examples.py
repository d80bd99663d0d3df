"""An example for each schema that has one. A test checks them against the schemas."""

from typing import Any

_TIME = "2026-01-02T03:04:05Z"
_EVENT_ID = "evt_6475e9a3b4c01d2e3f405162738"
_SYSTEM_ID = "sys_6475e9a1c2d30a1b2c3d4e5f607"
_WEBHOOK_ID = "wh_6475e9a2d3e419f8e7d6c5b4a39"
_SECRET = "whsec_ZXhhbXBsZSBvbmx5LCBub3QgYSBzZWNyZXQh"
_ERROR = "HTTP 503 Service Unavailable"
_OWNER = {"name": "crm", "ownerEmail": "ops@example.com"}
_NEW_EVENT = {"stream": "user", "type": "user.created", "data": {"email": "ada@example.com"}}
_NUMBERS = {"id": _EVENT_ID, "stream": "user", "sequence": 7, "position": 31}
_EVENT = {**_NUMBERS, "timestamp": _TIME, "tenant": "default", **_NEW_EVENT}
_ABOUT = {"webhookId": _WEBHOOK_ID, "eventId": _EVENT_ID, "position": 31}
_ANSWER = {
    "outcome": "failed",
    "status": 503,
    "durationMs": 12.5,
    "error": _ERROR,
    "response": None,
}
_WEBHOOK: dict[str, Any] = {
    "id": _WEBHOOK_ID,
    "url": "https://crm.example.com/hooks",
    "topic": "person, user/mfa.*",
    "match": None,
    "description": None,
    "profile": "standard",
    "basicAuth": None,
    "headerNames": [],
    "acceptedPosition": 30,
    "createdAt": _TIME,
}
_TYPE = {
    "description": "Someone has signed up.",
    "example": _NEW_EVENT["data"],
    "schema": {"type": "object", "required": ["email"]},
}
_KEY = {
    "id": "key_6475e9a4e5f6a7b8c9d0e1f2031",
    "name": "shop",
    "scopes": ["publish"],
    "systemId": None,
    "createdAt": _TIME,
}

EXAMPLES: dict[str, Any] = {
    "NewEvent": _NEW_EVENT,
    "Receipts": {"data": [{**_NUMBERS, "duplicate": False}]},
    "Event": _EVENT,
    "Events": {"data": [_EVENT], "next": 31},
    "EventBatch": {"events": [_EVENT]},
    "Stream": {"name": "user", "sequence": 7},
    "EventTypeDetails": _TYPE,
    "EventType": {"stream": "user", "type": "user.created", **_TYPE},
    "RejectedEvent": {
        **_NEW_EVENT,
        "number": 4,
        "id": "signup-17",
        "key": None,
        "timestamp": _TIME,
        "code": "id_conflict",
        "detail": "`id` 'signup-17' belongs to an event with another stream, type or data.",
        "rejectedAt": _TIME,
    },
    "NewSystem": _OWNER,
    "SystemChanges": {"retry": {"schedule": [1, 10, 60]}, "autoRestartSeconds": 300},
    "System": {
        "id": _SYSTEM_ID,
        **_OWNER,
        "state": "halted",
        "cursor": 30,
        "lag": 12,
        "lastDelivery": {"eventId": "signup-16", "position": 30, "at": _TIME},
        "failure": {
            **_ABOUT,
            "attempts": 8,
            "status": 503,
            "error": _ERROR,
            "since": _TIME,
            "nextAttemptAt": None,
        },
        "alert": {"state": "sent", "at": _TIME, "kind": "halted", "error": None},
        "webhooks": [_WEBHOOK],
        "haltedAt": _TIME,
        "createdAt": _TIME,
        "retry": {"schedule": [1, 4, 16, 60, 300, 900, 2400], "on": "transient"},
        "timeoutSeconds": 10,
        "onFailure": "halt",
        "haltAfter": 10,
        "autoRestartSeconds": None,
        "batch": None,
        "maxRequestsPerSecond": None,
    },
    "Stop": {"notify": False},
    "Skip": {"eventId": _EVENT_ID},
    "Seek": {"to": "beginning"},
    "Replay": {"eventId": _EVENT_ID},
    "ParkedReplay": {},
    "Queued": {"queued": 1, "state": "running"},
    "Attempt": {
        **_ABOUT,
        **_ANSWER,
        "kind": "delivery",
        "lastPosition": 31,
        "events": 1,
        "attempt": 8,
        "at": _TIME,
    },
    "ParkedEvent": {
        **_ABOUT,
        "reason": "skipped",
        "actor": "operator",
        "status": 503,
        "error": _ERROR,
        "at": _TIME,
    },
    "HistoryEntry": {"action": "started", "actor": "operator", "detail": {}, "at": _TIME},
    "NewWebhook": {"url": _WEBHOOK["url"], "topic": _WEBHOOK["topic"]},
    "WebhookChanges": {"url": "https://crm.example.com/v2/hooks"},
    "Webhook": _WEBHOOK,
    "CreatedWebhook": {**_WEBHOOK, "secret": _SECRET},
    "Rotation": {"overlapSeconds": 86400},
    "RotatedSecret": {"secret": _SECRET, "overlapEndsAt": _TIME},
    "Comparison": {"secret": _SECRET},
    "Differences": {"differs": ["secret"]},
    "SampleResult": _ANSWER,
    "NewTenant": {"id": "acme"},
    "TenantChanges": {"retentionDays": 90},
    "Tenant": {
        "id": "acme",
        "retentionDays": 90,
        "head": 42,
        "prunedThrough": 30,
        "retentionHeldBy": {"systemId": _SYSTEM_ID, "name": "crm", "position": 31},
        "createdAt": _TIME,
    },
    "NewKey": {"name": "shop", "scopes": ["publish"]},
    "Key": _KEY,
    "CreatedKey": {**_KEY, "key": "ino_example"},
    "Outage": {"since": _TIME},
    "Restarted": {"data": [{"tenant": "default", "id": _SYSTEM_ID, "name": "crm"}]},
    "Problem": {
        "type": "about:blank",
        "title": "Unprocessable Entity",
        "status": 422,
        "code": "unknown_field",
        "detail": "`ownerEmial` is not a known field. Did you mean `ownerEmail`?",
        "field": "ownerEmial",
    },
}

"""Webhooks."""

from typing import Any

from api.openapi.examples.values import RESPONSE, TIME, WEBHOOK_ID

_SECRET = "whsec_ZXhhbXBsZSBvbmx5LCBub3QgYSBzZWNyZXQh"
WEBHOOK: dict[str, Any] = {
    "id": WEBHOOK_ID,
    "url": "https://crm.example.com/hooks",
    "topic": "person, user/mfa.*",
    "match": None,
    "description": None,
    "profile": "standard",
    "basicAuth": None,
    "headerNames": [],
    "tls": None,
    "oauth": None,
    "signing": "hmac",
    "publicKey": None,
    "acceptedPosition": 30,
    "createdAt": TIME,
}

EXAMPLES: dict[str, Any] = {
    "NewWebhook": {"url": WEBHOOK["url"], "topic": WEBHOOK["topic"]},
    "WebhookChanges": {"url": "https://crm.example.com/v2/hooks"},
    "Webhook": WEBHOOK,
    "ChangedWebhook": {**WEBHOOK, "warnings": []},
    "CreatedWebhook": {**WEBHOOK, "warnings": [], "secret": _SECRET},
    "Rotation": {"overlapSeconds": 86400},
    "RotatedSecret": {
        "secret": _SECRET,
        "publicKey": None,
        "signsFrom": TIME,
        "overlapEndsAt": TIME,
    },
    "Comparison": {"secret": _SECRET},
    "Differences": {"differs": ["secret"]},
    "Sample": {"stream": "user", "type": "user.created"},
    "SampleResult": RESPONSE,
}

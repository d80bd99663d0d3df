"""Tenants and erasures."""

from typing import Any

from api.openapi.examples.values import SYSTEM_ID, TIME

EXAMPLES: dict[str, Any] = {
    "NewTenant": {"id": "acme"},
    "TenantChanges": {"retentionDays": 90, "limits": {"eventsPerSecond": 500}},
    "Tenant": {
        "id": "acme",
        "retentionDays": 90,
        "limits": {"eventsPerSecond": 500, "systems": None},
        "head": 42,
        "gaps": [],
        "prunedThrough": 30,
        "retentionHeldBy": {"systemId": SYSTEM_ID, "name": "crm", "position": 31},
        "createdAt": TIME,
    },
    "NewErasure": {"key": "user-42"},
    "Erased": {"erased": 3},
    "Erasure": {
        "id": "era_6630ba5a82412e9d3bbfbf4ea1f",
        "eventId": None,
        "erased": 3,
        "forced": False,
        "actor": "operator",
        "at": TIME,
    },
}

"""Values that several examples share."""

TIME = "2026-01-02T03:04:05Z"
EVENT_ID = "evt_6475e9a3b4c01d2e3f405162738"
SYSTEM_ID = "sys_6475e9a1c2d30a1b2c3d4e5f607"
WEBHOOK_ID = "wh_6475e9a2d3e419f8e7d6c5b4a39"
ERROR = "HTTP 503 Service Unavailable"
RESPONSE = {
    "outcome": "failed",
    "status": 503,
    "durationMs": 12.5,
    "error": ERROR,
    "response": None,
}

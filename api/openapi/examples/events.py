"""Events, streams and the catalogue."""

from typing import Any

from api.openapi.examples.values import EVENT_ID, TIME

_NEW_EVENT = {"stream": "user", "type": "user.created", "data": {"email": "ada@example.com"}}
_NUMBERS = {"id": EVENT_ID, "stream": "user", "sequence": 7, "position": 31}
_EVENT = {**_NUMBERS, "timestamp": TIME, "tenant": "default", **_NEW_EVENT}
_TYPE = {
    "description": "Someone has signed up.",
    "example": _NEW_EVENT["data"],
    "schema": {"type": "object", "required": ["email"]},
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
    "TopicWarnings": {
        "warnings": [
            "`user/user.craeted` matches no event seen so far. Did you mean `user/user.created`?"
        ]
    },
    "RejectedEvent": {
        **_NEW_EVENT,
        "number": 4,
        "id": "signup-17",
        "key": None,
        "timestamp": TIME,
        "code": "id_conflict",
        "detail": "`id` 'signup-17' belongs to an event with another stream, type or data.",
        "rejectedAt": TIME,
    },
}

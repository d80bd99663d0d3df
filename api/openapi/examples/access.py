"""Keys, and the problem that a refusal returns."""

from typing import Any

from api.openapi.examples.values import TIME

_KEY = {
    "id": "key_6475e9a4e5f6a7b8c9d0e1f2031",
    "name": "shop",
    "scopes": ["publish"],
    "systemId": None,
    "createdAt": TIME,
}


EXAMPLES: dict[str, Any] = {
    "NewKey": {"name": "shop", "scopes": ["publish"]},
    "Key": _KEY,
    "CreatedKey": {**_KEY, "key": "ino_example"},
    "Problem": {
        "type": "about:blank",
        "title": "Unprocessable Entity",
        "status": 422,
        "code": "unknown_field",
        "detail": "`ownerEmial` is not a known field. Did you mean `ownerEmail`?",
        "field": "ownerEmial",
    },
}

"""Sign-in links."""

from typing import Any

from api.openapi.examples.values import TIME

EXAMPLES: dict[str, Any] = {
    "NewLink": {"expiresInSeconds": 3600},
    "Link": {
        "url": "https://inorder.example.com/sign-in/link?token=default.example",
        "expiresAt": TIME,
    },
}

"""Makes a response fit to store and show. A receiver may echo the secrets that it was sent."""

import re
from itertools import islice

import msgspec

from systems.outbound.sender import EXCERPT_BYTES, Response

HIDDEN = "[hidden]"
# Anything shorter would turn up in ordinary text.
_SHORTEST_HIDDEN = 4
_MOST_HEADERS = 30
_MOST_HEADER_CHARACTERS = 4096
_LONGEST_NAME, _LONGEST_VALUE = 64, 512
_SECRET_HEADER = re.compile(r"cookie|authorization|token|secret|password|api-?key")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def spellings(secrets: list[str]) -> list[str]:
    """Each as it is, as JSON writes it, and without a scheme such as `Bearer`; longest first."""
    plain = {*secrets, *(secret.rpartition(" ")[2] for secret in secrets)}
    all = plain | {msgspec.json.encode(secret).decode()[1:-1] for secret in plain}
    return sorted((each for each in all if len(each) >= _SHORTEST_HIDDEN), key=len, reverse=True)


def redact(response: Response, hidden: list[str]) -> None:
    """Secrets are hidden before anything is cut short, so that no part of one remains."""
    if response.excerpt:
        response.excerpt = _without(hidden, response.excerpt)[:EXCERPT_BYTES]
    if response.headers:
        kept, size = {}, 0
        for name, value in islice(response.headers.items(), _MOST_HEADERS):
            value = HIDDEN if _SECRET_HEADER.search(name) else _without(hidden, value)
            name = _CONTROL.sub(" ", _without(hidden, name)[:_LONGEST_NAME])
            value = _CONTROL.sub(" ", value[:_LONGEST_VALUE])
            size += len(name) + len(value)
            if size > _MOST_HEADER_CHARACTERS:
                break
            kept[name] = value
        response.headers = kept


def _without(hidden: list[str], text: str) -> str:
    for secret in hidden:
        text = text.replace(secret, HIDDEN)
    return text

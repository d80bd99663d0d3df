"""Lists that are read a page at a time."""

from collections.abc import Callable, Sequence
from typing import Annotated, Generic, TypeVar

from msgspec import Meta

from base.decoding import Input, Output
from base.errors import invalid
from base.postgres.database import MAX_BIGINT, Row

T = TypeVar("T")

Limit = Annotated[int, Meta(ge=1, le=1000, description="The most items to return.")]
Position = Annotated[int, Meta(ge=0, le=MAX_BIGINT)]


class Paging(Input, kw_only=True):
    limit: Limit = 100
    after: Annotated[str, Meta(max_length=512, description="The last page's `next`.")] = ""


class Page(Output, Generic[T], kw_only=True):
    data: list[T]
    next: Annotated[str | None, Meta(description="Pass as `after`; null on the last page.")]


def page(
    rows: Sequence[Row], paging: Paging, item: Callable[[Row], T], token: Callable[[Row], object]
) -> Page[T]:
    """`rows` were read with `limit + 1`: the spare one shows that another page follows."""
    kept = rows[: paging.limit]
    more = len(rows) > paging.limit
    return Page(data=[item(row) for row in kept], next=str(token(kept[-1])) if more else None)


def number(token: str, default: int) -> int:
    if not token:
        return default
    if not (token.isascii() and token.isdigit() and len(token) <= 18):
        raise invalid("after", "is not from this list. Pass the `next` of the page before.")
    return int(token)

"""Publishes events to Inorder, manages its systems, and receives its webhooks."""

from ._async_client import AsyncClient
from ._client import Client
from ._errors import InorderError, OutcomeUnknownError, RefusedError, UnavailableError
from ._models import Event, NewEvent, OwnerLink, Receipt, RotatedSecret, System, Webhook
from ._receiver import AsyncReceiver, Receiver, Reply
from ._sql import publish_in_transaction, publish_in_transaction_async
from ._stores import (
    AsyncPostgresStore,
    AsyncStore,
    DjangoStore,
    PostgresStore,
    Progress,
    SqliteStore,
    Store,
)

__all__ = [
    "AsyncClient",
    "AsyncPostgresStore",
    "AsyncReceiver",
    "AsyncStore",
    "Client",
    "DjangoStore",
    "Event",
    "InorderError",
    "NewEvent",
    "OutcomeUnknownError",
    "OwnerLink",
    "PostgresStore",
    "Progress",
    "Receipt",
    "Receiver",
    "RefusedError",
    "Reply",
    "RotatedSecret",
    "SqliteStore",
    "Store",
    "System",
    "UnavailableError",
    "Webhook",
    "publish_in_transaction",
    "publish_in_transaction_async",
]

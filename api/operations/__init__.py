"""Every route under `/api`. Importing a module registers its operations."""

from api.calls import OPERATIONS
from api.operations import admin, events, recovery, systems, webhooks

__all__ = ["ALL", "admin", "events", "recovery", "systems", "webhooks"]

ALL = OPERATIONS

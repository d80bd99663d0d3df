"""Every page of the console. Importing a module registers its routes."""

from api.console.pages import (
    admin,
    catalogue,
    control,
    events,
    outage,
    overview,
    rejected,
    settings,
    sign_in,
    system,
    webhooks,
)
from api.console.visit import ROUTES

__all__ = [
    "ROUTES",
    "admin",
    "catalogue",
    "control",
    "events",
    "outage",
    "overview",
    "rejected",
    "settings",
    "sign_in",
    "system",
    "webhooks",
]

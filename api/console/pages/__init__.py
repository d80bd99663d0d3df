"""Every page of the console. Importing a module registers its routes."""

from importlib import import_module
from pkgutil import iter_modules

from api.console.visit import ROUTES

for _module in iter_modules(__path__, f"{__name__}."):
    import_module(_module.name)

__all__ = ["ROUTES"]

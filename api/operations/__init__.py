"""Every route under `/api`. Importing a module registers its operations."""

from importlib import import_module
from pkgutil import iter_modules

from api.calls import OPERATIONS

for _module in iter_modules(__path__, f"{__name__}."):
    import_module(_module.name)

ALL = OPERATIONS

"""An example for each schema that has one. A test checks them against the schemas."""

from importlib import import_module
from pkgutil import iter_modules
from typing import Any

EXAMPLES: dict[str, Any] = {
    name: example
    for module in iter_modules(__path__, f"{__name__}.")
    for name, example in getattr(import_module(module.name), "EXAMPLES", {}).items()
}

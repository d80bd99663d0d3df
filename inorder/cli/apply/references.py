"""Expands `${NAME}` and `${file:PATH}`, which keep secrets out of the file that `apply` reads."""

import os
import re
from dataclasses import dataclass

from base.errors import InorderError, invalid
from inorder.cli.shared.errors import located
from inorder.cli.shared.text import read_small_file

_REFERENCE = re.compile(
    r"\$\{(?:(?P<variable>[A-Za-z_][A-Za-z0-9_]*)|file:(?P<path>[^}?]+))(?P<optional>\?)?\}"
)


@dataclass(frozen=True)
class References:
    """A reference that ends in `?` is optional. If it has no value, the whole text is None."""

    # Relative paths start here.
    folder: str

    def secret(self, text: str | None, field: str) -> str | None:
        if text is None:
            return None
        if not _REFERENCE.fullmatch(text.strip()):
            raise invalid(
                field,
                'must name a variable, like "${CRM_SECRET}", or a file, like "${file:crm.key}". '
                "Keep the secret itself out of this file.",
            )
        return self.expanded(text.strip(), field)

    def required(self, text: str, field: str) -> str:
        if (value := self.expanded(text, field)) is None:
            raise invalid(field, "has a variable that is not set. A `?` works only for secrets.")
        return value

    def expanded(self, text: str, field: str) -> str | None:
        parts = [self._filled(part, field) for part in text.split("$${")]
        return None if None in parts else "${".join(map(str, parts))

    def _filled(self, text: str, field: str) -> str | None:
        values = {found[0]: self._value(found, field) for found in _REFERENCE.finditer(text)}
        if None in values.values():
            return None
        if "${" in _REFERENCE.sub("", text):
            raise invalid(
                field, "has a `${` that is not a variable. Write ${NAME}, or $${ for a plain `${`."
            )
        return _REFERENCE.sub(lambda found: values[found[0]] or "", text)

    def _value(self, found: re.Match[str], field: str) -> str | None:
        if name := found["variable"]:
            if not os.environ.get(name) and not found["optional"]:
                raise invalid(field, f"needs the variable {name}, which is empty or not set.")
            return os.environ.get(name) or None
        path = os.path.join(self.folder, os.path.expanduser(found["path"].strip()))
        if found["optional"] and not os.path.exists(path):
            return None
        try:
            return read_small_file(path)
        except InorderError as error:
            raise located(error, f"`{field}`") from None

"""Reads and writes TOML, YAML and JSON documents as plain values."""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from datetime import date, time
from pathlib import PurePath
from typing import Any

import tomli_w
import yaml

from base.errors import Malformed, TooLarge, shown
from inorder.cli.shared.text import Source

_MAX_BYTES = 4 << 20
# YAML's aliases can make a few lines stand for billions of values.
_MAX_VALUES = 500_000
_FORMATS = {".toml": "toml", ".yaml": "yaml", ".yml": "yaml", ".json": "json"}
_LIKE_TOML = re.compile(r"^\s*(\[\[|systems\s*=)", re.MULTILINE)
_HINTS = {
    "[\u00a0\u200b\u2018\u2019\u201c\u201d]": "It has a curly quote or a special space.",
    r"topic: +\*": 'Put a topic that begins with a star in quotes, as "*".',
}


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text. YAML would read the key `on` as true, and `007` as 7."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                problem = f"the key {shown(key.value)} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value) if isinstance(key, yaml.ScalarNode) else "")
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {
    first: [each for each in resolvers if each[0].endswith((":null", ":merge"))]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.yaml_constructors = yaml.SafeLoader.yaml_constructors | {
    f"tag:yaml.org,2002:{tag}": _Loader.construct_yaml_str
    for tag in ("bool", "int", "float", "timestamp")
}


def format_of(name: str) -> str | None:
    return _FORMATS.get(PurePath(name).suffix.lower())


def read_document(source: Source) -> Any:
    text = re.sub(r"\r\n?", "\n", source.whole(_MAX_BYTES).decode()).rstrip("\x1a")
    format = format_of(source.name) or ("toml" if _LIKE_TOML.search(text) else "yaml")
    try:
        return _plain(_parse(text, format), iter(range(_MAX_VALUES)))
    except RecursionError:
        raise Malformed(f"{source.name} is nested too deep.") from None
    except (ValueError, yaml.YAMLError) as error:
        hints = "".join(f" {hint}" for sign, hint in _HINTS.items() if re.search(sign, text))
        raise Malformed(
            f"{source.name} is not valid {format.upper()}: {_cause(error)}.{hints}"
        ) from None


def write_document(document: dict[str, Any], format: str) -> str:
    if format == "toml":
        return tomli_w.dumps(document)
    if format == "json":
        return json.dumps(document, indent=2) + "\n"
    return yaml.safe_dump(document, sort_keys=False, allow_unicode=True, width=1000)


def _parse(text: str, format: str) -> Any:
    if format == "toml":
        return tomllib.loads(text)
    if format == "json":
        return json.loads(text, object_pairs_hook=_unique)
    return yaml.load(text, _Loader)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """The last of two lists would win, and `--prune` would delete what the first one holds."""
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"the key {shown(key)} is given twice")
    return dict(pairs)


def _cause(error: Exception) -> str:
    """Without YAML's excerpt of the line, which may hold a secret."""
    if isinstance(error, yaml.MarkedYAMLError) and (mark := error.problem_mark):
        problem = ", ".join(filter(None, (error.context, error.problem)))
        return f"{problem} (at line {mark.line + 1}, column {mark.column + 1})"
    return str(error).partition("\n")[0]


def _plain(value: Any, allowance: Iterator[int]) -> Any:
    if next(allowance, None) is None:
        raise TooLarge(f"The file expands to more than {_MAX_VALUES:,} values. Split it.")
    if isinstance(value, dict):
        return {str(key).strip(): _plain(item, allowance) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item, allowance) for item in value]
    return value.isoformat() if isinstance(value, date | time) else value

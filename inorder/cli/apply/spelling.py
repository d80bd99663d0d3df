"""Turns the words and durations that a file may use into the values that the API takes."""

from typing import Any

from inorder.cli.shared.durations import seconds, with_units

# TOML has no null, and YAML's other ways to say true and false are read as text.
_NULL: dict[str, bool | None] = {"never": None, "none": None, "null": None}
_WORDS: dict[str, dict[str, bool | None]] = {
    "haltAfter": _NULL,
    "autoRestartSeconds": _NULL,
    "warnAfterSeconds": _NULL,
    "start": {"yes": True, "on": True, "no": False, "off": False},
}
_DURATIONS = ("timeoutSeconds", "autoRestartSeconds", "warnAfterSeconds")


def respell(document: dict[str, Any]) -> None:
    """Changes it in place. A value of the wrong shape is left for the type check to report."""
    systems = document.get("systems")
    for index, entry in enumerate(systems if isinstance(systems, list) else []):
        if isinstance(entry, dict):
            _respell_system(entry, f"systems[{index}]")


def _respell_system(entry: dict[str, Any], path: str) -> None:
    for name, words in _WORDS.items():
        if isinstance(text := entry.get(name), str):
            entry[name] = words.get(text.strip().lower(), text)
    for name in _DURATIONS:
        if name in entry:
            entry[name] = _seconds(entry[name], f"{path}.{name}")
    retry, batch = entry.get("retry"), entry.get("batch")
    if isinstance(retry, dict) and isinstance(waits := retry.get("schedule"), list):
        retry["schedule"] = [_seconds(each, f"{path}.retry.schedule") for each in waits]
    wait = batch.get("maxWaitMs") if isinstance(batch, dict) else None
    if isinstance(wait, str) and (value := with_units(wait)) is not None:
        entry["batch"]["maxWaitMs"] = round(value * 1000)


def _seconds(value: object, field: str) -> object:
    return seconds(value, f"`{field}`") if isinstance(value, str) else value

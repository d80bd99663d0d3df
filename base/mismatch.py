"""Explains why msgspec refused a value, in terms of JSON types instead of Python's."""

import re

_TYPES = {
    "str": "a string",
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "array": "an array",
    "object": "an object",
}
_WRONG_TYPE = re.compile(r"Expected `([^`]+)`, got `\w+`")
_BOUNDS = {
    r"Expected `str` of length >= 1": "is empty. Fill it in",
    r"Expected `str` of length <= (\d+)": r"is longer than \1 characters. Shorten it",
    r"Expected `(?:array|object)` of length >= 1": "must have at least one entry",
    r"Expected `(?:array|object)` of length <= (\d+)": r"must have at most \1 entries",
    r"Expected `\w+` >= (\S+?)(?:\.0)?": r"must be at least \1",
    r"Expected `\w+` <= (\S+?)(?:\.0)?": r"must be at most \1",
    r"Expected `\w+` > (\S+?)(?:\.0)?": r"must be more than \1",
}


def mismatch(cause: str) -> str:
    """The rest of a sentence that begins with the field's name."""
    if wrong := _WRONG_TYPE.fullmatch(cause):
        # Null mostly means "left out", so it is not offered to someone who sent a value.
        kinds = [_TYPES.get(each, each) for each in wrong[1].split(" | ") if each != "null"]
        return f"must be {' or '.join(kinds) or 'null'}."
    for pattern, plain in _BOUNDS.items():
        if bound := re.fullmatch(pattern, cause):
            return f"{bound.expand(plain)}."
    return f"is not acceptable: {cause[:1].lower()}{cause[1:200]}."

"""The program that runs JSON Schemas. `process.py` starts it by its path.

A schema is a user's program: compiling it, applying it and describing a failure can each take
exponential time or memory, in native code that Python cannot interrupt. Here the kernel ends the
process when a job passes its limits. It imports nothing of Inorder, so that it starts quickly.
"""

import contextlib
import decimal
import json
import marshal
import operator
import os
import resource
import signal
import sys
import time
from collections.abc import Callable
from decimal import Decimal
from functools import lru_cache
from io import BufferedReader
from typing import Any, NoReturn, cast

import jsonschema_rs

# `process.py` knows this exit status.
_OUT_OF_MEMORY = 3


def _exact(number: int | float | Decimal) -> Decimal:
    # The library passes a float only when its shortest spelling is the number as written.
    return Decimal(repr(number) if isinstance(number, float) else number)


def _is_multiple(number: Decimal, divisor: Decimal) -> bool:
    _, digits, exponent = number.as_tuple()
    _, divisor_digits, divisor_exponent = divisor.as_tuple()
    # A divisor has fewer than four factors of 2 or 5 for each digit, so more zeros change nothing.
    zeros = min(int(exponent) - int(divisor_exponent), 4 * len(divisor_digits))
    return Decimal((0, digits, max(zeros, -len(digits)))) % Decimal((0, divisor_digits, 0)) == 0


def _keyword(
    passes: Callable[[Decimal, Decimal], bool], failure: str, exclusive: str = ""
) -> type[Any]:
    class Keyword:
        def __init__(self, schema: dict[str, Any], value: Any, _: object) -> None:
            # In draft 4, `exclusiveMinimum` and `exclusiveMaximum` are flags on the plain bounds.
            self.bound = None if isinstance(value, bool) else _exact(value)
            self.exclusive = schema.get(exclusive) is True

        def validate(self, instance: Any) -> None:
            if self.bound is None or type(instance) not in (int, float, Decimal):
                return
            number = _exact(instance)
            if self.exclusive and number == self.bound:
                raise ValueError(f"{number} is equal to the exclusive limit of {self.bound}")
            if not passes(number, self.bound):
                raise ValueError(f"{number} is {failure} {self.bound}")

    return Keyword


# The library's own versions round some numbers to 64 bits.
_KEYWORDS = {
    "minimum": _keyword(operator.ge, "less than the minimum of", "exclusiveMinimum"),
    "maximum": _keyword(operator.le, "greater than the maximum of", "exclusiveMaximum"),
    "exclusiveMinimum": _keyword(operator.gt, "less than or equal to the minimum of"),
    "exclusiveMaximum": _keyword(operator.lt, "greater than or equal to the maximum of"),
    "multipleOf": _keyword(_is_multiple, "not a multiple of"),
}
_DECODER = json.JSONDecoder(parse_float=Decimal)
_LONG_INTEGER_DECODER = json.JSONDecoder(parse_float=Decimal, parse_int=Decimal)


def _parse(data: bytes) -> Any:
    try:
        try:
            return _DECODER.decode(data.decode())
        except ValueError:  # `int` refuses more than 4,300 digits.
            return _LONG_INTEGER_DECODER.decode(data.decode())
    except decimal.InvalidOperation:
        raise ValueError("a number's exponent is too large to compare exactly") from None


def _never_fetch(uri: str) -> NoReturn:
    raise ValueError("a remote $ref is never fetched, so copy it into $defs")


@lru_cache(maxsize=512)
def _compile(schema: bytes) -> jsonschema_rs.Validator:
    value = _parse(schema)
    if not isinstance(value, dict | bool):
        raise ValueError("it must be an object")
    digits = sys.get_int_max_str_digits()
    sys.set_int_max_str_digits(0)  # The library hands each bound to `_KEYWORDS` through `int`.
    try:
        return jsonschema_rs.validator_for(value, retriever=_never_fetch, keywords=_KEYWORDS)
    finally:
        sys.set_int_max_str_digits(digits)


def _is_valid(validator: jsonschema_rs.Validator, data: bytes) -> bool:
    try:
        return validator.is_valid(_parse(data))
    except ValueError:
        return False


def _explain(validator: jsonschema_rs.Validator, data: bytes) -> tuple[str, str]:
    """The path of the first invalid value, and the reason."""
    try:
        validator.validate(_parse(data))
    except ValueError as error:
        steps: list[Any] = list(getattr(error, "instance_path", ()))
        if missing := getattr(getattr(error, "kind", None), "property", None):
            steps.append(missing)
        path = "".join(f"[{s}]" if isinstance(s, int) else f".{s[:60]}" for s in steps)
        return path, _first_line(error)
    return "", "it is not valid"


def _first_line(error: Exception) -> str:
    line = str(error).partition("\n")[0]
    # The message quotes the value first, and the reason last.
    return line if len(line) <= 300 else f"{line[:100]} … {line[-190:]}"


def _run(schema: bytes, values: list[bytes], explain: bool) -> tuple[str | None, list[Any]]:
    """Why the schema is unusable, if it is, and a result for each value."""
    try:
        validator = _compile(schema)
    except (ValueError, jsonschema_rs.ReferencingError) as error:
        return _first_line(error), []
    return None, [(_explain if explain else _is_valid)(validator, value) for value in values]


def _limit(kind: int, value: int) -> None:
    with contextlib.suppress(ValueError, OSError):  # A lower limit is in force, or it is macOS.
        resource.setrlimit(kind, (value, resource.getrlimit(kind)[1]))


def main() -> None:
    _limit(resource.RLIMIT_CORE, 0)
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    decimal.setcontext(decimal.Context(decimal.MAX_PREC, None, decimal.MIN_EMIN, decimal.MAX_EMAX))
    jobs, results = cast(BufferedReader, sys.stdin.buffer), sys.stdout.buffer
    while jobs.peek(1):
        try:
            seconds, memory = marshal.load(jobs)
            _limit(resource.RLIMIT_AS, memory)
            job = marshal.load(jobs)
            # Processor time, so that a busy machine does not change the result.
            signal.setitimer(signal.ITIMER_PROF, seconds)
            started = time.thread_time()
            result = marshal.dumps((*_run(*job), time.thread_time() - started))
            signal.setitimer(signal.ITIMER_PROF, 0)
        except BaseException as error:
            # Native code reports a failed allocation as a panic.
            if isinstance(error, Exception) and not isinstance(error, MemoryError | RecursionError):
                raise
            os._exit(_OUT_OF_MEMORY)
        results.write(len(result).to_bytes(4) + result)
        results.flush()


if __name__ == "__main__":
    main()

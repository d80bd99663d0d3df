"""What a check found."""

from typing import Literal

import msgspec

from inorder.cli.shared.terminal import bad, doubtful, faint, good, print_json, print_table

_COLOURS = {"ok": good, "warn": doubtful, "fail": bad, "skip": faint}


class Finding(msgspec.Struct):
    check: str
    result: Literal["ok", "warn", "fail", "skip"]
    detail: str
    # How to fix it. None when all is well, or when `detail` says it. JSON has the released name.
    fix: str | None = msgspec.field(default=None, name="mend")


def show_findings(findings: list[Finding], as_json: bool) -> None:
    if as_json:
        print_json(findings)
        return
    rows: list[tuple[object, ...]] = []
    for each in findings:
        rows.append((_COLOURS[each.result](each.result), each.check, each.detail))
        if each.fix:
            rows.append(("", "", each.fix))
    print_table((), rows)

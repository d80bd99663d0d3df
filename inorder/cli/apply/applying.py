"""`inorder apply`: carries a plan out, and tells of each step that was taken."""

from contextlib import suppress
from dataclasses import dataclass, field

import msgspec

from base.errors import InorderError, shown
from inorder.cli.apply.plan import Step
from inorder.cli.shared import views
from inorder.cli.shared.api import Api, Json
from inorder.cli.shared.errors import located
from inorder.cli.shared.names import path_of
from inorder.cli.shared.terminal import bad, counted, doubtful, faint, good, note, print_json, say

_MARKS = {"create": good("+"), "update": doubtful("~"), "delete": bad("-"), "keep": faint("=")}


@dataclass
class Applying:
    api: Api
    dry_run: bool
    show_secrets: bool
    as_json: bool
    _taken: list[Json] = field(default_factory=list)

    def perform(self, groups: list[list[Step]]) -> None:
        try:
            for steps in groups:
                if steps[0].path == "systems" and not self.dry_run:
                    self._create_system(*steps)
                    continue
                for step in steps:
                    self._tell(step, None if self.dry_run else self._take(step, step.path))
        except BaseException:
            self._sum_up("Stopped after {}. Run it again to make the rest.")
            raise
        if all(step["action"] == "keep" for step in self._taken):
            self._sum_up("Nothing to change.")
        else:
            self._sum_up("Would make {}." if self.dry_run else "Made {}.")

    def _create_system(self, first: Step, *webhooks: Step) -> None:
        """Whole or not at all: a later run would never start what this one left half made."""
        system = self._take(first, first.path)
        path = path_of(system)
        try:
            answers = [self._take(step, f"{path}/webhooks") for step in webhooks]
            if first.start:
                system = self.api.post(f"{path}/start")
        except BaseException:
            with suppress(InorderError):
                self.api.delete(path)
            raise
        for step, answer in zip((first, *webhooks), (system, *answers), strict=True):
            self._tell(step, answer)
        for line in views.how_to_start(self.api, system):
            note(" ", line)

    def _take(self, step: Step, path: str) -> Json:
        if step.action == "keep":
            return {}
        method = {"create": "POST", "update": "PATCH", "delete": "DELETE"}[step.action]
        try:
            return self.api.call(method, path, step.body or None) or {}
        except InorderError as error:
            raise located(error, _subject(step)) from None

    def _tell(self, step: Step, answer: Json | None) -> None:
        generated = (answer or {}).get("secret") if "secret" not in step.body else None
        self._taken.append(
            {
                "action": step.action,
                "system": step.system,
                "webhook": step.webhook,
                "changes": {k: {"from": old, "to": new} for k, (old, new) in step.changes.items()},
                **({"secret": generated} if generated and self.show_secrets else {}),
            }
        )
        if not self.as_json:
            _show(step)
            if generated and self.show_secrets:
                say(f"    secret, shown only now: {generated}")
        if generated and not self.show_secrets:
            note("    Its secret was generated. `inorder webhooks rotate-secret` shows a new one.")

    def _sum_up(self, sentence: str) -> None:
        count = sum(step["action"] != "keep" for step in self._taken)
        if self.as_json:
            print_json({"dryRun": self.dry_run, "changes": count, "steps": self._taken})
        else:
            say(sentence.format(counted(count, "change")))


def _subject(step: Step) -> str:
    system = f"system {shown(step.system, 200)}"
    return f"webhook {step.webhook} of {system}" if step.webhook else system


def _show(step: Step) -> None:
    remark = " is not in the file; --prune would delete it" if step.action == "keep" else ""
    say(_MARKS[step.action], f"{_subject(step)}{remark}{', started' if step.start else ''}")
    for name, (old, new) in step.changes.items():
        before = "" if step.action == "create" else f"{_json(old)} -> "
        say(f"    {name}: {'changed' if old == new else before + _json(new)}")


def _json(value: object) -> str:
    return msgspec.json.format(msgspec.json.encode(value), indent=0).decode()

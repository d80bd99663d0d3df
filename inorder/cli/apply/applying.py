"""Carries out a plan, and reports each step that was taken."""

from contextlib import suppress
from dataclasses import dataclass, field

from base.errors import InorderError, shown
from inorder.cli.apply.plan import Step
from inorder.cli.shared import views
from inorder.cli.shared.api import Api, Json, given
from inorder.cli.shared.errors import located
from inorder.cli.shared.names import path_of
from inorder.cli.shared.terminal import (
    bad,
    counted,
    doubtful,
    faint,
    good,
    note,
    print_json,
    say,
    warn,
)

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
                    self._report(step, {} if self.dry_run else self._take(step, step.path))
        except BaseException:
            self._summarise("Stopped after {}. Run it again to make the remaining ones.")
            raise
        if all(step["action"] == "keep" for step in self._taken):
            self._summarise("Nothing to change.")
        else:
            self._summarise("Would make {}." if self.dry_run else "Made {}.")

    def _create_system(self, first: Step, *webhooks: Step) -> None:
        """All or nothing, because a later run would not start a system that this one left."""
        system = self._take(first, first.path)
        path = path_of(system)
        try:
            results = [self._take(step, f"{path}/webhooks") for step in webhooks]
            if first.start:
                system = self.api.post(f"{path}/start")
        except BaseException:
            with suppress(InorderError):
                self.api.delete(path)
            raise
        for step, result in zip((first, *webhooks), (system, *results), strict=True):
            self._report(step, result)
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

    def _report(self, step: Step, result: Json) -> None:
        changes = {name: {"from": old, "to": new} for name, (old, new) in step.changes.items()}
        entry = {"action": step.action, "system": step.system, "webhook": step.webhook}
        public_key = (
            result.get("publicKey") if "signing" in step.body or "secret" in step.body else None
        )
        generated = None if public_key or "secret" in step.body else result.get("secret")
        secret = generated if self.show_secrets else None
        warnings = result.get("warnings") or None
        extras = given(secret=secret, publicKey=public_key, warnings=warnings)
        self._taken.append(entry | {"changes": changes} | extras)
        if not self.as_json:
            _show(step)
            if secret:
                say(f"    secret, shown only now: {secret}")
            if public_key:
                say(f"    public key: {public_key}")
        if generated and not secret:
            note("    Its secret was generated. `inorder webhooks rotate-secret` shows a new one.")
        warn(*warnings or [])

    def _summarise(self, sentence: str) -> None:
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
        before = "" if step.action == "create" else f"{views.one_line(old)} -> "
        say(f"    {name}: {'changed' if old == new else before + views.one_line(new)}")

"""The flags that `systems create` and `systems update` share."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import typer

from base.errors import Invalid
from inorder.cli.shared.options import comma_separated, match_of, not_empty, number_or_none


@dataclass
class SystemFlags:
    retry: Annotated[
        str | None, typer.Option(metavar="1s,1m,1h|none", help="The wait before each retry.")
    ] = None
    retry_on: Annotated[
        Literal["transient", "any"] | None, typer.Option(help="Which failures are retried.")
    ] = None
    timeout: Annotated[
        str | None, typer.Option(metavar="DURATION", help="How long each request may take.")
    ] = None
    on_failure: Annotated[
        Literal["halt", "park"] | None, typer.Option(help="What to do after the last retry.")
    ] = None
    halt_after: Annotated[
        str | None, typer.Option(metavar="N|none", help="Halt after N events are parked in a row.")
    ] = None
    auto_restart: Annotated[
        str | None,
        typer.Option(metavar="DURATION|none", help="How often to try again when halted."),
    ] = None
    batch: Annotated[
        str | None, typer.Option(metavar="N|none", help="Send up to N events in one request.")
    ] = None
    max_rate: Annotated[
        str | None, typer.Option(metavar="N|none", help="Send at most N requests a second.")
    ] = None
    lanes: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Deliver in 1 to 256 parallel lanes, each in order. The receiver must then store "
            "one position for each lane.",
        ),
    ] = None
    lane_by: Annotated[
        Literal["key", "stream"] | None, typer.Option(help="What decides an event's lane.")
    ] = None
    scope: Annotated[
        str | None,
        typer.Option(
            metavar="TOPIC|none",
            callback=not_empty,
            help="Its webhooks and its owner get no event outside this topic.",
        ),
    ] = None
    scope_match: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ATTRIBUTE=VALUE|none", help="Narrows the scope. Repeat it for several."
        ),
    ] = None
    alert_email: Annotated[
        list[str] | None,
        typer.Option(
            "--alert-email",
            "--alert-emails",
            metavar="ADDRESS|none",
            help="Another recipient of its alerts. Repeat it for up to 10.",
        ),
    ] = None
    warn_after: Annotated[
        str | None,
        typer.Option(metavar="DURATION|none", help="Send an email after failing for this long."),
    ] = None

    def fields(self, current: dict[str, Any]) -> dict[str, Any]:
        """Those that were given, as the API takes them. `current` is empty for a new system."""
        from inorder.cli.shared.api import given
        from inorder.cli.shared.durations import seconds, seconds_or_none

        fields = given(onFailure=self.on_failure, lanes=self.lanes, laneBy=self.lane_by)
        if self.retry is not None or self.retry_on:
            fields["retry"] = given(schedule=self._schedule(), on=self.retry_on)
        for name, flag, text, read in (
            ("timeoutSeconds", "--timeout", self.timeout, seconds),
            ("haltAfter", "--halt-after", self.halt_after, number_or_none),
            ("autoRestartSeconds", "--auto-restart", self.auto_restart, seconds_or_none),
            ("maxRequestsPerSecond", "--max-rate", self.max_rate, number_or_none),
            ("batch", "--batch", self.batch, number_or_none),
            ("warnAfterSeconds", "--warn-after", self.warn_after, seconds_or_none),
        ):
            if text is not None:
                fields[name] = read(text, flag)
        if fields.get("batch") is not None:  # The API replaces it whole.
            fields["batch"] = (current.get("batch") or {}) | {"maxEvents": fields["batch"]}
        if self.scope is not None or self.scope_match:
            fields["scope"] = self._scope(current.get("scope") or {})
        if self.alert_email:
            addresses = comma_separated(self.alert_email)
            fields["alertEmails"] = [] if _is_none(addresses) else addresses
        return fields

    def _schedule(self) -> list[float] | None:
        from inorder.cli.shared.durations import seconds

        if self.retry is None:
            return None
        waits = comma_separated([self.retry])
        return [] if _is_none(waits) else [seconds(each, "--retry") for each in waits]

    def _scope(self, current: dict[str, Any]) -> dict[str, Any] | None:
        """Keeps the part that was not given, so that a new topic cannot drop the `match`."""
        if self.scope is not None and self.scope.strip().lower() == "none":
            if self.scope_match:
                raise Invalid("--scope none removes the scope, so --scope-match cannot apply.")
            return None
        scope = {"topic": self.scope or current.get("topic", "*"), "match": current.get("match")}
        if self.scope_match:
            cleared = _is_none(self.scope_match)
            scope["match"] = None if cleared else match_of(self.scope_match, "--scope-match")
        return scope


def _is_none(values: list[str]) -> bool:
    return [each.strip().lower() for each in values] in (["none"], ["never"])

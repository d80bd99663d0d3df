"""`inorder publish --file`: publishes a file, or its rest, and says exactly how far it got."""

import hashlib
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import msgspec

from base.errors import Conflict, Forbidden, InorderError, NotFound, Pruned
from base.ids import new_id
from inorder.cli.publish.drafts import check_file, draft_of, encode, records_of
from inorder.cli.publish.journal import Journal, Run, fingerprint, open_journal, target_of
from inorder.cli.publish.upload import Outgoing, Tally, Upload
from inorder.cli.shared.api import Api
from inorder.cli.shared.errors import Interrupted
from inorder.cli.shared.terminal import counted, note, print_json, progress_bar, say
from inorder.cli.shared.text import Source
from inorder.cli.shared.times import Times
from streams.events import Draft

# Retention keeps an event for a day at least. One hour less allows for clocks that differ.
_CERTAINLY_KEPT_SECONDS = 23 * 3600


class _Read(NamedTuple):
    number: int
    line: int
    draft: Draft
    digest: str


def publish_file(
    api: Api, source: Source, times: Times, *, resume: bool, skip: int | None, as_json: bool
) -> None:
    tally = Tally()
    try:
        with open_journal(needed=resume) as journal:
            _Publishing(api, source, times, journal, tally).perform(resume, skip)
    except (InorderError, KeyboardInterrupt) as error:
        stop = error if isinstance(error, InorderError) else Interrupted("Interrupted.")
        _report(tally, as_json, stop)
        raise stop from None
    _report(tally, as_json, None)


class _Publishing:
    def __init__(
        self, api: Api, source: Source, times: Times, journal: Journal, tally: Tally
    ) -> None:
        self._api = api
        self._source = source
        self._times = times
        self._journal = journal
        self._tally = tally
        self._upload = Upload(api, source.name, self._checkpoint, tally)
        self._show: Callable[[int, str], None] = lambda done, remark: None
        path = source.path and fingerprint(source.path)
        self._run = Run(new_id("evt"), target_of(api.endpoint), path)

    def perform(self, resume: bool, skip: int | None) -> None:
        if not resume:
            self._run.skip = skip or 0
            self._journal.save(self._run)
        # A file is checked whole, so that one with an error publishes nothing. A pipe cannot be.
        total = None if self._source.size is None else check_file(self._source, self._times)
        records = self._read()
        if first := next(records, None):
            self._run.first = first.digest
            if resume:
                self._run = self._continued(skip)
            else:
                self._warn_of_unfinished()
            rest = self._after_done(chain([first], records))
            if upcoming := next(rest, None):
                self._check_still_kept()
                self._send(chain([upcoming], rest), total)
        else:
            note(f"There are no events in {self._source.name}.")
        self._run.finished = True
        self._journal.save(self._run)

    def _read(self) -> Iterator[_Read]:
        source, digest = self._source, hashlib.sha256()
        for number, record in enumerate(records_of(source, self._upload.flush), 1):
            draft = draft_of(record, source.name, self._times)
            # Without white space, which an editor may change while a later line is fixed.
            digest.update(msgspec.json.format(record.json, indent=-1))
            yield _Read(number, record.line, draft, digest.hexdigest())

    def _warn_of_unfinished(self) -> None:
        earlier = self._journal.earlier(self._run)
        same = earlier and (earlier.first, earlier.target) == (self._run.first, self._run.target)
        if earlier and same and not earlier.finished and (earlier.done or earlier.unsure_since):
            note("An earlier run of this file did not finish. Without --resume, it starts again.")

    def _continued(self, skip: int | None) -> Run:
        new, run = self._run, self._journal.earlier(self._run)
        if run is None:
            raise NotFound(
                f"No earlier run of {self._source.name} is recorded for this user and machine, "
                "so what it published is not known. To publish it all, leave out --resume."
            )
        if run.target != new.target:
            # It may be the same log by another name. Using the same ids makes that harmless.
            run = replace(run, target=new.target, done=0, position=0, unsure_since=run.started_at)
        if skip is not None:
            run = replace(run, skip=skip, unsure_since=None)
        return replace(run, first=new.first, path=new.path, finished=False)

    def _check_still_kept(self) -> None:
        """An id is known to the server only until retention removes its event."""
        run = self._run
        if run.unsure_since is None or time.time() - run.unsure_since < _CERTAINLY_KEPT_SECONDS:
            return
        doubt = f"Records after the first {run.done:,} may have been published, and"
        try:
            self._api.get("events", after=run.position, limit=1)
        except Pruned:
            raise Conflict(
                f"{doubt} retention has since removed the events that would show it. "
                "Add --skip N to say how many of the file's records to skip."
            ) from None
        except Forbidden:
            raise Conflict(
                f"{doubt} a key without the scope `read` cannot see whether retention has since "
                f"removed them. If it has not, add --skip {run.done}, which publishes nothing "
                "twice. If it has, --skip N says how many of the file's records to skip."
            ) from None

    def _after_done(self, records: Iterator[_Read]) -> Iterator[_Read]:
        run, digest = self._run, ""
        for record in islice(records, run.done):
            digest = record.digest
        if run.done and digest != run.digest:
            raise Conflict(
                f"{self._source.name} does not begin with the {counted(run.done, 'record')} that "
                "its earlier run published. Restore them, or leave out --resume to start again."
            )
        more = sum(1 for _ in islice(records, max(run.skip - run.done, 0)))
        self._tally.skipped = run.done + more
        return records

    def _send(self, records: Iterator[_Read], total: int | None) -> None:
        run, inherited = self._run, self._run.unsure_since
        run.unsure_since = inherited or time.time()
        self._journal.save(run)
        try:
            with progress_bar("Publishing", total) as self._show:
                self._upload_all(records)
        finally:
            if not self._tally.in_doubt:
                run.unsure_since = None if self._tally.published else inherited
            self._journal.save(run)

    def _upload_all(self, records: Iterator[_Read]) -> None:
        try:
            for number, line, draft, digest in records:
                draft.id = draft.id or f"{self._run.token}_{number}"
                self._upload.add(Outgoing(number, line, encode(draft), digest))
        except InorderError:
            # So that what came before a bad record is published, however the pipe was read.
            self._upload.flush()
            raise
        self._upload.flush()

    def _checkpoint(self, last: Outgoing) -> None:
        run = self._run
        run.done, run.digest = last.number, last.digest
        if self._tally.published:  # Only a new event shows that no earlier run got further.
            run.unsure_since = time.time()
        run.position = self._tally.last_position or run.position
        self._journal.save(run)
        self._show(run.done, counted(run.done, "event"))


def _report(tally: Tally, as_json: bool, stop: InorderError | None) -> None:
    if as_json:
        error = stop and {"code": stop.code, "detail": stop.detail}
        print_json(msgspec.to_builtins(tally) | {"error": error})
        return
    first, last = tally.first_position, tally.last_position
    where = f"position {first}" if first == last else f"positions {first} to {last}"
    say(f"Published {counted(tally.published, 'event')}{f', at {where}' if first else ''}.")
    if tally.duplicates:
        say(f"Already in the log: {counted(tally.duplicates, 'event')}.")
    if tally.skipped:
        say(f"Skipped as already published: the first {counted(tally.skipped, 'record')}.")
    if stop and tally.last_line:
        say(f"Every record up to the one that begins on line {tally.last_line} is in the log.")
    if tally.in_doubt:
        say(f"Sent without a response: the next {counted(tally.in_doubt, 'record')}.")
    if stop and (tally.last_line or tally.in_doubt or tally.skipped):
        say("To continue without publishing anything twice, run the same command with --resume.")

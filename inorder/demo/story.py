"""The demo's steps: delivery in order, an outage, retries, a halt, the email and catching up."""

import asyncio
from collections.abc import Callable
from email.message import EmailMessage
from typing import Any

from inorder.cli.shared.terminal import Coloured, bad, faint, good, say
from inorder.demo.checker import Record, violations
from inorder.demo.outside import Mailbox, Receiver
from inorder.demo.provider import DemoFailed, Provider
from streams.events import Event

TOPIC = "person, user, organisation"
# Also for requests and leases: a busy machine must not cause a repeat, which fails the check.
TIMEOUT_SECONDS = 60
_SCHEDULE = [0.3, 0.6, 1.2]
_BACKLOG = 200
_LINES_PER_STEP = 6


class Story:
    def __init__(
        self, provider: Provider, receiver: Receiver, mailbox: Mailbox, pause: float
    ) -> None:
        self._provider = provider
        self._receiver = receiver
        self._mailbox = mailbox
        self._pause = pause
        self._published: list[Record] = []
        self._arrived: list[Record] = []
        self._lines = 0
        self.system: Any = None

    async def run(self) -> None:
        self._receiver.on_request = self._on_request
        await self._deliver()
        await self._fail()
        await self._alert()
        await self._build_backlog()
        await self._catch_up()
        self._check()

    async def _deliver(self) -> None:
        await self._begin_step("1. An app publishes. The system `crm` gets each event in order.")
        webhook = {"url": f"{self._receiver.url}/story", "topic": TOPIC}
        self.system = await self._provider.add_system(
            "crm", webhook, retry={"schedule": _SCHEDULE}, timeoutSeconds=TIMEOUT_SECONDS
        )
        self._receiver.secret = self.system["webhooks"][0]["secret"]
        await self._provider.start(self.system["id"])
        self._published += await self._provider.publish(5)
        await self._until("deliver the first events", lambda status: status["lag"] == 0)

    async def _fail(self) -> None:
        await self._begin_step(
            "2. The receiver goes down. Inorder retries, and holds later events back."
        )
        self._receiver.down = True
        self._published += await self._provider.publish(3)
        status = await self._until("halt", lambda status: status["state"] == "halted")
        say("  ", bad("halted"), f"after {status['failure']['attempts']} attempts")

    async def _alert(self) -> None:
        await self._begin_step(
            "3. Its owner gets one email. This is what the SMTP server received:"
        )
        try:
            # Not `wait_for`, which drops a Ctrl-C that comes together with the email.
            async with asyncio.timeout(TIMEOUT_SECONDS):
                show_email(await self._mailbox.messages.get())
        except TimeoutError:
            raise DemoFailed(f"No email came within {TIMEOUT_SECONDS} seconds.") from None

    async def _build_backlog(self) -> None:
        await self._begin_step(f"4. {_BACKLOG} more events are published. They wait in the log.")
        self._published += await self._provider.publish(_BACKLOG)
        _show_status(await self._status())

    async def _catch_up(self) -> None:
        await self._begin_step(
            "5. The receiver is back. The owner calls /start, and it catches up."
        )
        self._receiver.down = False
        say("  ", faint(f"POST /api/systems/{self.system['id']}/start"))
        await self._provider.start(self.system["id"])
        status = await self._until("catch up", lambda status: status["lag"] == 0)
        if self._lines > _LINES_PER_STEP:
            say("  ", faint(f"... and {self._lines - _LINES_PER_STEP} more"))
        _show_status(status)

    def _check(self) -> None:
        found = violations(self._published, self._arrived)
        if not self._mailbox.messages.empty():
            found.append("more than one email for one halt")
        if found:
            raise DemoFailed(f"The demo's check failed: {'; '.join(found)}.")
        say()
        say(
            good("Checked:"),
            f"all {len(self._published)} events arrived once, in order, signed and unchanged.",
        )

    async def _begin_step(self, title: str) -> None:
        await asyncio.sleep(self._pause)
        self._lines = 0
        say()
        say(Coloured(title, "cyan"))

    def _on_request(self, event: Event, attempt: int, status: int) -> None:
        if status == 200:
            self._arrived.append(Record(event.position, event.id, bytes(event.data)))
        self._lines += 1
        if self._lines <= _LINES_PER_STEP:
            result = good("200") if status == 200 else bad(f"{status} (attempt {attempt})")
            say(f"   #{event.position:<3} {event.stream:<13} {event.type:<21}", result)

    async def _status(self) -> Any:
        return await self._provider.call("GET", f"/api/systems/{self.system['id']}")

    async def _until(self, what: str, condition: Callable[[Any], bool]) -> Any:
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                while not condition(status := await self._status()):
                    await asyncio.sleep(0.05)
        except TimeoutError:
            late = f"The system did not {what} within {TIMEOUT_SECONDS} seconds."
            raise DemoFailed(late) from None
        return status


def _show_status(status: Any) -> None:
    state = (good if status["state"] == "running" else bad)(status["state"])
    say("  ", state, f"at position {status['cursor']}, with {status['lag']} events pending")


def show_email(message: EmailMessage) -> None:
    body = message.get_body(("plain",))
    headers = [f"{name}: {message[name]}" for name in ("From", "To", "Subject")]
    for line in (*headers, "", *(body.get_content() if body else "").splitlines()):
        say("  ", faint("|"), line)

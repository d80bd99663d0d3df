"""Writes alerts: as an email in text and HTML, and as JSON for the alert URL."""

import hashlib
import re
import shlex
from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import format_datetime, parseaddr
from html import escape
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

from streams.tenants import DEFAULT
from systems.alerts.queue import Facts

_TEMPLATES = Environment(
    loader=PackageLoader("systems.alerts"),
    autoescape=select_autoescape(),
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_HEADLINES = {
    "halted": "has halted",
    "drill": "was stopped (drill)",
    "running": "is running again",
    "warning": "is failing",
}
_BREAKS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")
# Long lines stay whole, so that the command can be copied from a raw .eml file too.
_POLICY = SMTP.clone(max_line_length=998, cte_type="7bit")


@dataclass(frozen=True)
class Notice:
    """One alert about one system."""

    tenant: str
    system_id: str
    system_name: str
    facts: Facts

    @property
    def title(self) -> str:
        return f"{one_line(self.system_name)} {_HEADLINES[self.facts.kind]}"

    @property
    def needs_start(self) -> bool:
        return self.facts.kind in ("halted", "drill")

    @property
    def summary(self) -> str:
        summary, replaces = _summary(self.facts), self.facts.replaces
        if replaces:
            earlier = "an earlier one" if replaces == 1 else f"{replaces:,} earlier ones"
            summary += f" The system changed often, so this alert replaces {earlier}."
        return one_line(summary)

    @property
    def rows(self) -> list[tuple[str, str]]:
        facts = self.facts
        rows = [("System", f"{self.system_name} ({self.system_id})")]
        if self.tenant != DEFAULT:
            rows.append(("Tenant", self.tenant))
        if failure := facts.failure:
            type = f" ({facts.event_type})" if facts.event_type else ""
            rows.append(("Webhook", f"{facts.host} ({failure.webhook_id})"))
            if failure.lane is not None:
                rows.append(("Lane", str(failure.lane)))
            rows += [
                ("Event", f"{failure.event_id}{type}, position {failure.position}"),
                ("Last error", failure.error),
                ("Attempts", f"{failure.attempts}, since {failure.since:%Y-%m-%d %H:%M:%S} UTC"),
            ]
        if facts.waiting is not None:
            bound = "" if facts.waiting_is_exact else "at least "
            rows.append(("Events waiting", f"{bound}{facts.waiting:,}"))
        return [(label, one_line(value)) for label, value in rows]


@dataclass(frozen=True)
class Composer:
    mail_from: str
    public_url: str
    owner_sign_in: bool = False

    def email(self, to: str, notices: list[Notice]) -> EmailMessage:
        subject = notices[0].title
        if len(notices) > 1:
            kinds = Counter(notice.facts.kind for notice in notices).most_common()
            subject = f"{len(notices)} alerts: " + ", ".join(f"{n} {kind}" for kind, n in kinds)
        id = " ".join([to, *(notice.facts.token for notice in notices)])
        at = max(notice.facts.at for notice in notices)
        message = new_email(self.mail_from, to, subject, at, id)
        return with_bodies(message, "alert", notices=notices, subject=subject, composer=self)

    def document(self, notice: Notice) -> dict[str, object]:
        facts = notice.facts
        lines = [f"{notice.title}. {notice.summary}", *(f"{n}: {v}" for n, v in notice.rows)]
        # In chat, `<!channel>` and `@here` would notify everyone, and `<url|text>` hide a link.
        text = escape("\n".join(lines), quote=False).replace("@", "@\u200b")
        return {
            "text": f"{text}\n{self.link(notice)}",
            "id": facts.token,
            "kind": facts.kind,
            "at": facts.at,
            "tenant": notice.tenant,
            "systemId": notice.system_id,
            "systemName": notice.system_name,
            "url": self.link(notice),
            "failure": facts.failure,
            "pending": facts.waiting,
        }

    def link(self, notice: Notice) -> str:
        return f"{self.public_url}/systems/{notice.system_id}?tenant={quote(notice.tenant)}"

    def start_command(self, notice: Notice) -> str:
        url = shlex.quote(f"{self.public_url}/api/systems/{notice.system_id}/start")
        header = shlex.quote(f"X-Tenant: {notice.tenant}")
        tenant = "" if notice.tenant == DEFAULT else f" -H {header}"
        return f'curl -X POST {url} -H "Authorization: Bearer $INORDER_API_KEY"{tenant}'


def new_email(sender: str, to: str, subject: str, at: datetime, id: str) -> EmailMessage:
    """The same `id` gives the same Message-ID, by which mail systems drop a second copy."""
    message = EmailMessage(_POLICY)
    message["From"], message["To"] = sender, to
    # The library would decode `=?…?=` in a name, line breaks and all.
    message["Subject"] = f"[Inorder] {subject}".replace("=?", "= ?")
    message["Date"] = format_datetime(at)
    domain = parseaddr(sender)[1].rpartition("@")[2]
    message["Message-ID"] = f"<{hashlib.sha256(id.encode()).hexdigest()[:32]}@{domain}>"
    message["Auto-Submitted"] = "auto-generated"
    return message


def with_bodies(message: EmailMessage, template: str, **values: object) -> EmailMessage:
    message.set_content(_TEMPLATES.get_template(f"{template}.txt").render(values))
    html = _TEMPLATES.get_template(f"{template}.html").render(values)
    message.add_alternative(html, subtype="html")
    return message


def one_line(text: str) -> str:
    return _BREAKS.sub(" ", text).strip()


def _summary(facts: Facts) -> str:
    if facts.kind == "running":
        return f"{facts.reason} It is catching up in order, and there is nothing for you to do."
    if facts.kind == "warning":
        return (
            "A delivery keeps failing, and later events are waiting behind it. Inorder is still "
            "retrying. If the receiver recovers in time, delivery continues by itself."
        )
    if facts.kind == "drill":
        cause = f"This is a drill: {facts.actor} stopped the system and asked for this alert."
    elif facts.parked_in_a_row:
        cause = f"{facts.parked_in_a_row:,} events in a row failed and were parked."
    else:
        cause = "A delivery has failed for the last time."
    summary = f"{cause} Nothing more is sent until the system is started. No event is lost."
    if facts.kind == "halted" and facts.auto_restart_seconds:
        summary += f" Inorder also tries by itself, every {facts.auto_restart_seconds:g} seconds."
    return summary

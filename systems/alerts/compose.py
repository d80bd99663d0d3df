"""Writes an alert as an email, in text and HTML."""

import re
import shlex
from dataclasses import dataclass
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import format_datetime, parseaddr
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
_HEADLINES = {"halted": "has halted", "drill": "was stopped (drill)", "running": "is running again"}
_BREAKS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")
# Long lines stay whole, so that the command can be copied from a raw .eml file too.
_POLICY = SMTP.clone(max_line_length=998, cte_type="7bit")


@dataclass(frozen=True)
class Addressee:
    tenant: str
    system_id: str
    name: str
    owner_email: str


@dataclass(frozen=True)
class Composer:
    mail_from: str
    public_url: str

    def compose(self, to: Addressee, facts: Facts) -> EmailMessage:
        name = _BREAKS.sub(" ", to.name).strip()
        headline = _HEADLINES[facts.kind]
        message = EmailMessage(_POLICY)
        message["From"] = self.mail_from
        message["To"] = to.owner_email
        # The library would decode `=?…?=` in a name, line breaks and all.
        message["Subject"] = f"[Inorder] {name} {headline}".replace("=?", "= ?")
        message["Date"] = format_datetime(facts.at)
        message["Message-ID"] = f"<{facts.token}@{parseaddr(self.mail_from)[1].split('@')[-1]}>"
        message["Auto-Submitted"] = "auto-generated"
        values = {
            "name": name,
            "headline": headline,
            "facts": facts,
            "summary": _summary(facts),
            "rows": _rows(to, name, facts),
            "command": self._start_command(to),
            "link": f"{self.public_url}/systems/{to.system_id}?tenant={quote(to.tenant)}",
        }
        message.set_content(_TEMPLATES.get_template("alert.txt").render(values))
        html = _TEMPLATES.get_template("alert.html").render(values)
        message.add_alternative(html, subtype="html")
        return message

    def _start_command(self, to: Addressee) -> str:
        url = shlex.quote(f"{self.public_url}/api/systems/{to.system_id}/start")
        tenant = "" if to.tenant == DEFAULT else f" -H {shlex.quote(f'X-Tenant: {to.tenant}')}"
        return f'curl -X POST {url} -H "Authorization: Bearer $INORDER_API_KEY"{tenant}'


def _summary(facts: Facts) -> str:
    if facts.kind == "running":
        return f"{facts.reason} It is catching up in order, and there is nothing for you to do."
    if facts.kind == "drill":
        cause = f"This is a drill: {facts.actor} stopped the system and asked for this email."
    elif facts.parked_in_a_row:
        cause = f"{facts.parked_in_a_row:,} events in a row failed and were parked."
    else:
        cause = "A delivery has failed for the last time."
    summary = f"{cause} Nothing more is sent until the system is started. No event is lost."
    if facts.kind == "halted" and facts.auto_restart_seconds:
        summary += f" Inorder also tries by itself, every {facts.auto_restart_seconds:g} seconds."
    return _BREAKS.sub(" ", summary)


def _rows(to: Addressee, name: str, facts: Facts) -> list[tuple[str, str]]:
    rows = [("System", f"{name} ({to.system_id})")]
    if to.tenant != DEFAULT:
        rows.append(("Tenant", to.tenant))
    if failure := facts.failure:
        rows += [
            ("Webhook", f"{facts.host} ({failure.webhook_id})"),
            ("Event", f"{failure.event_id} ({facts.event_type}), position {failure.position}"),
            ("Last answer", failure.error),
            ("Attempts", f"{failure.attempts}, since {failure.since:%Y-%m-%d %H:%M:%S} UTC"),
        ]
    waiting = f"{facts.waiting:,}" if facts.waiting_is_exact else f"at least {facts.waiting:,}"
    return [*rows, ("Events waiting", waiting)]

"""Mail servers as they really are, more recipients, and the alert URL."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest
from aiosmtpd.smtp import AuthResult

from base.errors import Invalid
from systems.alerts import dispatcher, preparer
from systems.alerts.addresses import email_address
from systems.alerts.compose import new_email
from systems.alerts.mailers import NotSent, Smtp, greeting_name
from systems.alerts.sign_in import SignInMailer
from tests.support.mail import MailServer, text_of
from tests.support.tls import server_context
from tests.support.waiting import until

OWNER = "ops@example.com"
UNSENT = "SELECT count(*) FROM inorder.alerts WHERE sent_at IS NULL"
BACK_OFF = "SELECT max(due_at) - now() FROM inorder.alerts"


async def drill(api, **fields):
    system = await api.system(**fields)
    await system.post("stop", {"notify": True})
    return system


def sample():
    return new_email("inorder@example.com", OWNER, "Test", datetime.now(UTC), "1")


async def test_a_slow_confirmation_keeps_its_claim_and_holds_up_nobody(
    node, mail, sql, monkeypatch
):
    monkeypatch.setattr(dispatcher, "_RENEW_SECONDS", 0.02)
    api, _ = await node(), await node()
    mail.slow[OWNER] = confirm = asyncio.Event()
    system = await drill(api)
    await mail.wait_for(1)
    first = await sql.fetchval("SELECT claimed_until FROM inorder.alerts")
    await until(lambda: sql.fetchval("SELECT claimed_until > $1 FROM inorder.alerts", first))

    other = await drill(api, ownerEmail="other@example.com")
    await other.until(lambda status: status["alert"]["state"] == "sent")
    assert (await system.status())["alert"]["state"] == "pending"
    confirm.set()
    await system.until(lambda status: status["alert"]["state"] == "sent")
    assert len(mail.to(OWNER)) == 1


async def test_a_refusal_waits_long_and_a_new_address_is_tried_at_once(api, mail, sql):
    mail.unknown = {OWNER, "tpyo@example.com"}
    system = await drill(api, alertEmails=["tpyo@example.com", "fine@example.com", OWNER.upper()])

    def settled(status):
        alert = status["alert"]
        outcomes = [(copy["state"], bool(copy["error"])) for copy in alert["copies"]]
        return alert["error"] and outcomes == [("pending", True), ("sent", False)]

    alert = (await system.until(settled))["alert"]
    assert alert["error"] == f"The mail server refused the address {OWNER}: 550 5.1.1 No such user"
    assert await sql.fetchval(BACK_OFF) > timedelta(minutes=20)

    changes = {
        "ownerEmail": "new@example.com",
        "alertEmails": ["typo@example.com", "fine@example.com"],
    }
    await api.patch(system.path, changes)
    await mail.wait_for(3)
    await until(lambda: sql.fetchval(f"SELECT ({UNSENT}) = 0"))
    received = sorted(message.recipients[0] for message in mail.messages)
    assert received == ["fine@example.com", "new@example.com", "typo@example.com"]
    assert len({message["Message-ID"] for message in mail.messages}) == 3 and mail.refused == 2


async def test_a_restart_ends_the_back_off(node, mail):
    mail.refusing = "554 Relaying denied"
    system = await drill(await node())
    await system.until(lambda status: status["alert"]["error"])
    mail.refusing = None
    await node()
    await mail.wait_for(1)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
async def test_a_refused_login_is_explained(tmp_path, monkeypatch):
    context = server_context(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "certificate.pem"))
    refuse = {"authenticator": lambda *_: AuthResult(success=False, handled=False)}
    async with MailServer(tls_context=context, **refuse) as mail:
        with pytest.raises(NotSent, match=r"refused the login: 535 .*INORDER_SMTP_URL$") as refusal:
            await Smtp.from_url(f"smtp+starttls://ada:wrong@127.0.0.1:{mail.port}").send(sample())
    assert refusal.value.lasting


@pytest.mark.parametrize(
    ("settings", "greeting"),
    [
        ({}, "[127.0.0.1]"),
        ({"public_url": "https://example.com/tools/inorder"}, "example.com"),
        ({"public_url": "https://example.com/x", "smtp_helo": "mx.example.com"}, "mx.example.com"),
    ],
)
async def test_the_greeting_has_a_full_name_or_an_address_literal(node, mail, settings, greeting):
    api = await node(**settings)
    system = await drill(api)
    [message] = await mail.wait_for(1)
    assert message.greeting == greeting
    base = settings.get("public_url", api.url)
    assert f"{base}/systems/{system.id}?" in text_of(message)
    assert f"{base}{system.path}/start" in text_of(message)


def test_a_host_that_is_no_full_name_is_not_used_in_the_greeting():
    urls = ["http://localhost:8080", "http://10.0.0.1", "http://[::1]", "https://straße.example"]
    assert [greeting_name(url) for url in urls] == [None, None, None, "xn--strae-oqa.example"]


def test_addresses_follow_idna_2008():
    assert email_address("ops@Straße.example") == "ops@xn--strae-oqa.example"
    with pytest.raises(Invalid):
        email_address("ops@a\u200db.example")


async def test_the_alert_url_and_the_email_are_independent(node, mail, receiver):
    url = receiver.url.replace("//", "//ada:secret@") + "/private"
    api = await node(alert_url=url, allow_networks="")
    mail.refusing = "451 Try later"
    first = await drill(api, name="<!channel> @here")
    [post] = await receiver.wait_for(1)
    assert post.json["text"].startswith("&lt;!channel&gt; @\u200bhere was stopped (drill).")
    assert (post.json["kind"], post.json["systemId"], post.json["pending"]) == (
        "drill",
        first.id,
        0,
    )
    assert post.headers["authorization"] == "Basic YWRhOnNlY3JldA=="

    await until(lambda: mail.refused)
    mail.refusing, receiver.respond = None, 503
    second = await drill(api)
    await mail.wait_for(2)
    await receiver.wait_for(2)
    receiver.respond = 200
    await until(lambda: receiver.requests[-1].accepted)
    accepted = [each.json["systemId"] for each in receiver.requests if each.accepted]
    assert accepted == [first.id, second.id] and len(mail.messages) == 2


async def test_a_halt_is_reported_although_counting_fails(api, mail, receiver, monkeypatch):
    async def endless(db, *_):
        await db.run("SELECT pg_sleep(60)")

    monkeypatch.setattr(preparer, "count_waiting", endless)
    monkeypatch.setattr(preparer, "_COUNTING_SECONDS", 0.1)
    receiver.respond = 400
    await api.system(receiver.url)
    await api.publish()
    [message] = await mail.wait_for(1)
    assert "has halted" in message["Subject"] and "Events waiting" not in text_of(message)


async def test_a_sign_in_email_holds_the_link_and_keeps_a_name_text(mail):
    link = "https://example.com/links/abc?x=1&y=2"
    SignInMailer(Smtp.from_url(mail.url), "inorder@example.com").send_soon(
        to=OWNER,
        system_name="<b>crm</b>\r\nBcc: x@example.com",
        link=link,
        expires_at=datetime.now(UTC) + timedelta(minutes=15),
    )
    [message] = await mail.wait_for(1)
    assert message.recipients == [OWNER] and link in text_of(message)
    assert "<b>" not in text_of(message, "html")

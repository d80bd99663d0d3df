import asyncio
import email
import email.policy
import os
import re

import pytest
from aiohttp import web
from aiosmtpd.smtp import AuthResult

from systems.alerts.mailers import Smtp
from tests.support.mail import MailServer, text_of
from tests.support.tls import server_context
from tests.support.waiting import until


async def halt(api, receiver, **fields):
    receiver.respond = 400
    system = await api.system(receiver.url, **fields)
    await api.publish()
    await system.halted()
    return system


async def test_the_email_says_what_happened_and_its_command_works(api, receiver, mail):
    await api.post("/api/tenants", {"id": "acme"})
    api = api.using(tenant="acme")
    receiver.respond = lambda delivery: web.Response(status=503, body=delivery.body)
    system = await api.system(f"{receiver.url}/hook?token=private", "user", retry={"schedule": [0]})
    receipts = await api.publish("user/user.created", "other/x", count=3, data="private")
    [message] = await mail.wait_for(1)
    assert (message.recipients, message["Subject"]) == (
        ["ops@example.com"],
        "[Inorder] crm has halted",
    )
    assert message["Date"] and message["Message-ID"]
    for body in (text_of(message), text_of(message, "html")):
        assert "private" not in body
        for fact in (
            system.id,
            f"127.0.0.1:{receiver.port}",
            receipts[0]["id"],
            "user.created",
            "503",
        ):
            assert fact in body
        assert f"{api.url}/systems/{system.id}?tenant=acme" in body
    assert re.search(r"Attempts: +2,.*\n +Events waiting: +3\n", text_of(message).replace("\r", ""))

    receiver.respond = 200
    command = re.search(r"curl [^\r\n]*", text_of(message))[0]
    environment = os.environ | {"INORDER_API_KEY": api.key, "no_proxy": "*"}
    shell = await asyncio.create_subprocess_shell(f"{command} -sf -o /dev/null", env=environment)
    assert await shell.wait() == 0
    await system.caught_up()


async def test_a_name_stays_text_in_the_email(api, receiver, mail):
    await halt(api, receiver, name="<b>Zoë</b>\r\nBcc: x@example.com =?utf-8?q?=0A?= {{7*7}}")
    [message] = await mail.wait_for(1)
    assert (message.recipients, message["Bcc"]) == (["ops@example.com"], None)
    assert message["Subject"].startswith("[Inorder] <b>Zoë</b> Bcc: x@example.com")
    html = text_of(message, "html")
    assert "&lt;b&gt;Zoë" in html and "<b>" not in html and "{{7*7}}" in html


async def test_without_smtp_alerts_are_files_and_start_up_warns(node, receiver, tmp_path, caplog):
    system = await halt(await node(smtp_url=None), receiver)
    [file] = await until(lambda: list((tmp_path / "alerts").glob("*.eml")))
    assert system.id in text_of(
        email.message_from_bytes(file.read_bytes(), policy=email.policy.default)
    )
    assert "INORDER_SMTP_URL is not set" in caplog.text


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("offer", ["starttls", "tls", "nothing"])
async def test_a_password_travels_only_encrypted(
    node, receiver, tmp_path, monkeypatch, caplog, offer
):
    logins = []

    def authenticate(_server, _session, _envelope, _mechanism, login):
        logins.append((login.login, login.password))
        return AuthResult(success=True)

    context = server_context(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "certificate.pem"))
    options = {"starttls": {"tls_context": context}, "tls": {"tls": context}, "nothing": {}}[offer]
    async with MailServer(authenticator=authenticate, auth_require_tls=False, **options) as mail:
        scheme = "smtps" if offer == "tls" else "smtp+starttls"
        api = await node(smtp_url=f"{scheme}://ada:p%40ssword@127.0.0.1:{mail.port}")
        system = await halt(api, receiver)
        status = await system.until(lambda s: s["alert"]["error"] or s["alert"]["state"] == "sent")
    if offer == "nothing":
        assert logins == [] and "STARTTLS" in status["alert"]["error"]
    else:
        assert (logins, len(mail.messages)) == ([(b"ada", b"p@ssword")], 1)
    assert "ssword" not in "".join(r.getMessage() for r in caplog.records if r.name == "inorder")


def test_a_password_with_plain_smtp_is_refused():
    with pytest.raises(ValueError, match="unencrypted"):
        Smtp.from_url("smtp://ada:secret@mail.example.com")


async def test_a_stop_emails_only_as_a_drill(api, mail):
    system = await api.system()
    assert (await system.stop())["alert"] is None
    await system.start()
    for _ in range(2):
        await system.post("stop", {"notify": True})
    await system.until(lambda status: status["alert"]["state"] == "sent")
    [message] = mail.messages
    assert "drill" in message["Subject"] and f"{system.path}/start" in text_of(message)


async def test_an_automatic_restart_keeps_quiet_until_it_passes(api, receiver, mail):
    system = await halt(api, receiver, autoRestartSeconds=0.05)
    await api.publish(count=2)
    status = await system.retrying(4)
    assert status["state"] == "halted" and status["failure"]["nextAttemptAt"]
    receiver.respond = 200
    status = await system.caught_up()
    assert (status["state"], receiver.accepted()) == ("running", [1, 2, 3])
    await system.until(lambda s: (s["alert"]["kind"], s["alert"]["state"]) == ("running", "sent"))
    subjects = [message["Subject"] for message in mail.messages]
    assert subjects == ["[Inorder] crm has halted", "[Inorder] crm is running again"]
    assert (await system.listed("history"))[0]["actor"] == "inorder"


async def test_automatic_restarts_can_be_turned_on_after_the_halt(api, receiver):
    system = await halt(api, receiver)
    receiver.respond = 200
    await api.patch(system.path, {"autoRestartSeconds": 0.05})
    assert (await system.until(lambda s: s["state"] == "running"))["lag"] == 0


async def test_restart_halted_starts_what_halted_since_in_every_tenant(api, receiver, mail):
    await api.post("/api/tenants", {"id": "acme"})
    earlier = await halt(api, receiver, name="earlier")
    later = await halt(api, receiver, name="later")
    abroad = await halt(api.using(tenant="acme"), receiver, name="abroad")
    stopped = await api.system(start=False)
    receiver.respond = 200
    since = {"since": (await later.status())["haltedAt"]}
    named = await api.using(tenant="default").post("/api/admin/restart-halted", since)
    assert [each["id"] for each in named["data"]] == [later.id]
    everywhere = await api.post("/api/admin/restart-halted", since)
    assert everywhere["data"] == [{"tenant": "acme", "id": abroad.id, "name": "abroad"}]
    states = [(await each.status())["state"] for each in (earlier, later, abroad, stopped)]
    assert states == ["halted", "running", "running", "stopped"]
    again = sorted(m["Subject"] for m in await mail.wait_for(5) if "again" in m["Subject"])
    assert again == ["[Inorder] abroad is running again", "[Inorder] later is running again"]

"""Private certificate authorities and client certificates."""

import ssl
import threading
from contextlib import contextmanager, suppress
from socket import create_server

import pytest
from cryptography.hazmat.primitives import serialization

from systems.outbound.tls import TlsSettings
from tests.support.raw_server import OK, raw_server
from tests.support.tls import PEM, Authority

CA, OTHER_CA = Authority(), Authority("Other CA")
CERTIFICATE, KEY = CA.issue("crm")
IDENTITY = {"caCertificate": CA.pem, "clientCertificate": CERTIFICATE, "clientKey": KEY}
VERSIONS = [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3]


async def who_is_it(read_request, writer):
    certificate = writer.get_extra_info("peercert")
    name = certificate["subject"][0][0][1].encode() if certificate else b"nobody"
    while await read_request():
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(name), name))


@contextmanager
def alerting_server(context):
    """Unlike asyncio's, this server sends a TLS alert when it refuses a client."""

    def serve():
        with suppress(OSError), listener.accept()[0] as plain, plain.dup() as kept_open:
            with suppress(ssl.SSLError), context.wrap_socket(plain, server_side=True) as secure:
                secure.sendall(OK)
            while kept_open.recv(65536):
                pass

    with create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"https://127.0.0.1:{listener.getsockname()[1]}"


async def test_settings_apply_to_their_own_webhook_only(api, tmp_path, sql):
    context = CA.server_context(tmp_path, clients=CA)
    context.verify_mode = ssl.CERT_OPTIONAL
    other = dict(zip(("clientCertificate", "clientKey"), CA.issue("billing"), strict=True))
    async with raw_server(who_is_it, context) as url:
        system = await api.system(start=False)
        for tls in (IDENTITY, IDENTITY | other, {"caCertificate": CA.pem}, None):
            await system.add_webhook(url, tls=tls)
        results = [await api.post(f"{system.webhook_path(n)}/test") for n in (0, 1, 2, 3, 0)]
    assert [each["response"] for each in results] == ["crm", "billing", "nobody", None, "crm"]
    assert "TLS certificate was refused" in results[3]["error"]
    shown = await api.get(system.webhook_path())
    assert shown["tls"] == {"caCertificate": CA.pem, "clientCertificate": CERTIFICATE}
    assert KEY.splitlines()[1] not in str(await sql.fetch("SELECT * FROM inorder.webhooks"))


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_demand_for_a_client_certificate_is_named(sending, tmp_path, version):
    context = CA.server_context(tmp_path, clients=CA)
    context.maximum_version = version
    stranger = TlsSettings(CA.pem, *OTHER_CA.issue())
    async with sending() as post, raw_server(who_is_it, context) as silent:
        for tls, cause in ((TlsSettings(CA.pem), "require"), (stranger, "refused")):
            with alerting_server(context) as alerting:
                for url in (silent, alerting):
                    error = (await post(url, tls=tls)).error
                    assert "client certificate" in error and cause in error
        assert (await post(silent, tls=TlsSettings(CA.pem, CERTIFICATE, KEY))).excerpt == "crm"


async def test_the_certificate_must_be_for_the_host(sending, tmp_path, monkeypatch):
    monkeypatch.setattr("socket.getaddrinfo", lambda *_, **__: [(2, 1, 6, "", ("127.0.0.1", 0))])
    async with sending() as post, raw_server(who_is_it, CA.server_context(tmp_path)) as url:
        response = await post(url.replace("127.0.0.1", "crm.test"), tls=TlsSettings(CA.pem))
    assert "mismatch" in response.error


async def test_files_are_read_however_they_were_saved(api, tmp_path):
    def as_windows_saves(pem):
        return "\ufeffBag Attributes\r\n    friendlyName: x\r\n" + pem.replace("\n", "\r\n")

    files = IDENTITY | {"clientCertificate": CA.pem + CERTIFICATE, "clientKey": CERTIFICATE + KEY}
    async with raw_server(who_is_it, CA.server_context(tmp_path, clients=CA)) as url:
        system = await api.system(url, start=False)
        for save in (as_windows_saves, lambda pem: "\ufeff" + pem.strip()):
            await api.patch(system.webhook_path(), {"tls": {n: save(p) for n, p in files.items()}})
            assert (await api.post(f"{system.webhook_path()}/test"))["response"] == "crm"


async def test_bad_settings_are_refused_with_their_cause(api, receiver):
    system = await api.system(start=False)
    encrypted = serialization.load_pem_private_key(KEY.encode(), None).private_bytes(
        PEM, serialization.PrivateFormat.PKCS8, serialization.BestAvailableEncryption(b"x")
    )
    for field, value, cause in (
        ("caCertificate", "nonsense", "not a certificate"),
        ("caCertificate", CA.pem[:200] + CA.pem[-26:], "not a certificate"),
        ("clientCertificate", CERTIFICATE + KEY, "holds a private key"),
        ("clientCertificate", None, "is required"),
        ("clientKey", None, "is required"),
        ("clientKey", CERTIFICATE, "not a private key"),
        ("clientKey", CA.issue()[1], "does not match"),
        ("clientKey", encrypted.decode(), "is encrypted"),
    ):
        new = {"url": receiver.url, "topic": "*", "tls": IDENTITY | {field: value}}
        problem = await api.refused(422, "POST", f"{system.path}/webhooks", new)
        assert problem["field"] == f"tls.{field}" and cause in problem["detail"]

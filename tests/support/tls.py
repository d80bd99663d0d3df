"""Certificates for servers on loopback and their clients."""

import ipaddress
import ssl
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM


class Authority:
    """A private certificate authority. `pem` is the certificate that clients trust."""

    def __init__(self, name="Test CA"):
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = _name(name)
        constraints = x509.BasicConstraints(ca=True, path_length=None)
        self.pem = self._sign(self._name, self._key, constraints)

    def issue(self, name="client"):
        """Returns a certificate for loopback and its key, both in PEM."""
        key = ec.generate_private_key(ec.SECP256R1())
        hosts = [x509.IPAddress(ipaddress.ip_address("127.0.0.1")), x509.DNSName("localhost")]
        plain = (serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        certificate = self._sign(_name(name), key, x509.SubjectAlternativeName(hosts))
        return certificate, key.private_bytes(PEM, *plain).decode()

    def server_context(self, folder, *, clients=None):
        """With `clients`, an authority, the server demands a certificate that it has issued."""
        (folder / "server.pem").write_text("".join(self.issue("server")))
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(folder / "server.pem")
        if clients:
            context.verify_mode = ssl.CERT_REQUIRED
            context.load_verify_locations(cadata=clients.pem)
        return context

    def _sign(self, subject, key, extension):
        now, day, serial = datetime.now(UTC), timedelta(days=1), x509.random_serial_number()
        return (
            x509.CertificateBuilder(
                self._name, subject, key.public_key(), serial, now - day, now + day
            )
            .add_extension(extension, critical=False)
            .sign(self._key, hashes.SHA256())
            .public_bytes(PEM)
            .decode()
        )


def server_context(folder):
    """Also writes `certificate.pem` into the folder, for a client to trust."""
    authority = Authority()
    (folder / "certificate.pem").write_text(authority.pem)
    return authority.server_context(folder)


def _name(text):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])

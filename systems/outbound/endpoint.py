"""What all requests to one URL have in common."""

from collections.abc import Mapping

from yarl import URL

from systems.outbound.tls import TlsSettings


class Endpoint:
    """A `trusted` URL is the operator's own, so the address guard does not apply to it."""

    def __init__(
        self,
        url: URL,
        headers: Mapping[str, str],
        tls: TlsSettings | None = None,
        *,
        trusted: bool = False,
    ) -> None:
        self.host = url.raw_host or ""
        self.port = url.port or 0
        self.secure = url.scheme == "https"
        self.tls = tls if self.secure else None
        self.trusted = trusted
        # Endpoints with an equal key share connections.
        self.key = (self.secure, self.host, self.port, self.tls, trusted)
        authority = url.host_port_subcomponent or ""
        self.path = url.raw_path_qs
        self.url = f"{url.scheme}://{authority}{self.path}"
        self.headers = header_lines({"Host": authority, **headers})


def header_lines(headers: Mapping[str, str]) -> str:
    return "".join([f"{name}: {value}\r\n" for name, value in headers.items()])

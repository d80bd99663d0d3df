"""The HTTP side of `inorder listen`: it verifies each delivery, prints it and responds."""

import base64
import hmac
import re
import socket
import threading
import time
from dataclasses import dataclass, field
from email.message import Message
from http.client import HTTPException
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from urllib.parse import SplitResult

import msgspec

from base.errors import StartupError
from inorder.cli.listen.order import OrderChecker
from inorder.cli.shared.api import cause, connection_to
from inorder.cli.shared.endpoint import split_url
from inorder.cli.shared.errors import Failed
from inorder.cli.shared.terminal import Coloured, bad, good, note, print_raw
from inorder.cli.shared.views import show_event
from streams.events import Event

FORWARD_SECONDS = 25
_TOLERANCE_SECONDS = 300
_MAX_BYTES = 257 << 20
_HOP_BY_HOP = frozenset(("host", "connection", "keep-alive", "content-length"))


@dataclass
class Receiver:
    forward: SplitResult | None
    # The status to return on purpose, and how many more times (None means always).
    status: int | None
    times: int | None
    # Stop after this many have been accepted.
    count: int | None
    as_json: bool
    secret: str = field(default="", repr=False)
    # Not an `Event`: Ctrl-C can leave its lock held, and the clean-up would then hang.
    finished: bool = False
    # Why it could not print, for the main thread to raise.
    failure: Failed | None = None
    accepted: int = 0
    order: OrderChecker = field(default_factory=OrderChecker)
    _lock: threading.Lock = field(default_factory=threading.Lock)
    _lane_locks: dict[str | None, threading.Lock] = field(default_factory=dict)

    def receive(self, headers: Message, body: bytes) -> tuple[int, bytes]:
        if problem := signature_fault(self.secret, headers, body):
            note(bad(f"Refused a request with 401: {problem}."))
            return 401, problem.encode()
        event = msgspec.json.decode(body, type=Event)
        # Lanes are forwarded in parallel, unless that could accept more than `count` requests.
        lane = headers["inorder-lane"] if self.count is None else None
        with self._lane_locks.setdefault(lane, threading.Lock()):
            if self.finished:
                return 503, b""
            status, response, remark = self._respond(headers, body)
            with self._lock:
                verdict = self.order.check(headers, event)
                if 200 <= status < 300:
                    self.accepted += 1
                    self.order.accept(headers, event)
                self._show(event, body, verdict, status, f"{remark}{_attempt(headers)}")
                if self.accepted == self.count:
                    self.finished = True
            return status, response

    def _respond(self, headers: Message, body: bytes) -> tuple[int, bytes, str]:
        with self._lock:
            if self.status is not None and self.times != 0:
                self.times = self.times and self.times - 1
                return self.status, b"", " on purpose"
        if self.forward is None:
            return 200, b"", ""
        try:
            return *_forward(self.forward, headers, body), " from the app"
        except (OSError, HTTPException) as error:
            return 502, cause(error).encode(), f" (the app did not respond: {cause(error)})"

    def _show(self, event: Event, body: bytes, order: Coloured, status: int, remark: str) -> None:
        result = (good if 200 <= status < 300 else bad)(f"{status}{remark}]")
        verdicts = good("[signed,"), order._replace(text=f"{order.text},"), result
        try:
            if not self.as_json:
                show_event(event, *verdicts)
                return
            note(f"#{event.position}", *verdicts)
            print_raw(body)
        except BrokenPipeError:
            self.finished = True
        except Failed as error:
            self.failure, self.finished = error, True


def signature_fault(secret: str, headers: Message, body: bytes) -> str | None:
    """What is wrong with the signature, if anything. It shares no code with the signer."""
    id, sent_at = headers.get("webhook-id", ""), headers.get("webhook-timestamp", "")
    key = base64.b64decode(secret.removeprefix("whsec_") + "==")
    digest = hmac.digest(key, f"{id}.{sent_at}.".encode(errors="replace") + body, "sha256")
    offered = headers.get("webhook-signature", "").encode(errors="replace").split()
    expected = b"v1," + base64.b64encode(digest)
    if not secret or not any(hmac.compare_digest(each, expected) for each in offered):
        return "its signature is missing or wrong"
    if abs(time.time() - int(sent_at)) > _TOLERANCE_SECONDS:
        return "its timestamp is more than five minutes off; check both clocks"
    return None


def _attempt(headers: Message) -> str:
    attempt = headers.get("inorder-attempt", "1")
    return "" if attempt == "1" else f", attempt {attempt}"


def app_url(text: str) -> SplitResult:
    """A port alone is on this machine. The resolver would read `3000` as the address 0.0.11.184."""
    text = re.sub(r"^:?(?=\d+(/|$))", "localhost:", text)
    return split_url(text if "://" in text else f"http://{text}", "--forward")


def _forward(url: SplitResult, headers: Message, body: bytes) -> tuple[int, bytes]:
    """The body and headers are unchanged, so that the app can verify the signature itself."""
    connection = connection_to(url, FORWARD_SECONDS)
    kept = {name: value for name, value in headers.items() if name.lower() not in _HOP_BY_HOP}
    try:
        target = (url.path or "/") + (f"?{url.query}" if url.query else "")
        connection.request("POST", target, body, kept)
        response = connection.getresponse()
        return response.status, response.read1(1024)
    finally:
        connection.close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: "Server"

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "0")
        if not (length.isdecimal() and len(length) < 10 and int(length) <= _MAX_BYTES):
            self.send_error(413)
            return
        status, response = self.server.receiver.receive(self.headers, self.rfile.read(int(length)))
        self.send_response(status)
        self.send_header("Content-Length", str(len(response)))
        self.end_headers()
        self.wfile.write(response)

    def handle(self) -> None:
        try:
            super().handle()
        except ConnectionError:  # Inorder has stopped waiting, and will send it again.
            return

    def log_message(self, *_: object) -> None:
        pass


class Server(ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 512  # Every lane may connect at once.

    def __init__(self, host: str, port: int, receiver: Receiver) -> None:
        self.receiver = receiver
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, TypeError) as error:
            raise StartupError(
                f"Cannot listen on {host} port {port}: {cause(error)}. Change --host or --port."
            ) from None
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self.server_address[1]}/"

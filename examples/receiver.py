"""A receiver that verifies signatures and handles each event once. It needs only Python.

WEBHOOK_SECRET=whsec_... python examples/receiver.py
"""

import base64
import hmac
import json
import os
import sqlite3
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

KEY = base64.b64decode(os.environ["WEBHOOK_SECRET"].removeprefix("whsec_") + "==")
DATABASE = os.environ.get("RECEIVER_STATE", "receiver.db")
TOLERANCE_SECONDS = 300
MOST_BYTES = 20 << 20


def is_signed(headers, body):
    """Standard Webhooks. Check the bytes as they came: parsing and printing would change them."""
    id, timestamp = headers.get("webhook-id", ""), headers.get("webhook-timestamp", "")
    digest = hmac.digest(KEY, f"{id}.{timestamp}.".encode() + body, "sha256")
    expected = b"v1," + base64.b64encode(digest)
    # While a secret is being rotated there are two.
    offered = headers.get("webhook-signature", "").encode().split()
    signed = any(hmac.compare_digest(signature, expected) for signature in offered)
    return signed and abs(time.time() - int(timestamp)) <= TOLERANCE_SECONDS


def handle(db, event):
    """Your work goes here. What it writes to `db` commits together with the event's id."""
    print(f"handled {event['position']} {event['stream']}/{event['type']}", flush=True)


def handle_once(events):
    with closing(sqlite3.connect(DATABASE)) as db:
        db.execute("CREATE TABLE IF NOT EXISTS handled (id TEXT PRIMARY KEY)")
        for event in events:
            with db:  # One transaction.
                if db.execute("INSERT OR IGNORE INTO handled VALUES (?)", [event["id"]]).rowcount:
                    handle(db, event)
                else:
                    print(f"dropped {event['position']}", flush=True)


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal() or int(length) > MOST_BYTES:
            return self.answer(413)
        body = self.rfile.read(int(length))
        if not is_signed(self.headers, body):
            return self.answer(401)
        message = json.loads(body)
        # If this raises, no answer is sent and Inorder tries again. A duplicate is a success.
        handle_once(message.get("events", [message]))
        return self.answer(204)

    def answer(self, status):
        self.send_response(status)
        self.end_headers()

    def log_request(self, *_):
        pass


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", int(os.environ.get("PORT", 9000))), Receiver)
    print(f"listening on http://127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()

"""A receiver on Python's own HTTP server, which stores each event once in SQLite.

WEBHOOK_SECRET=whsec_... python examples/receiver.py
"""

import os
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from inorder_client import Receiver, SqliteStore

MAX_BYTES = 20 << 20


def handle(event, db):
    """Your work goes here. What it writes to `db` commits together with the event's position."""
    db.execute("CREATE TABLE IF NOT EXISTS audit (id text, type text)")
    db.execute("INSERT INTO audit VALUES (?, ?)", [event.id, event.type])
    print(f"handled {event.position} {event.stream}/{event.type}", flush=True)


store = SqliteStore(os.environ.get("RECEIVER_STATE", "receiver.db"))
receiver = Receiver("example", os.environ["WEBHOOK_SECRET"], store, handle)


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal() or int(length) > MAX_BYTES:
            return self.send_error(413)
        status, text = receiver.receive(self.rfile.read(int(length)), self.headers)
        self.send_response(status)
        self.end_headers()
        return self.wfile.write(text.encode())

    def log_request(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 256  # Each lane opens its own connection.


if __name__ == "__main__":
    server = Server(("127.0.0.1", int(os.environ.get("PORT", 9000))), Handler)
    print(f"listening on http://127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()

"""An HTTP relay on loopback that books every request to an S3 emulator in a ledger."""

import ipaddress
import sys
import threading
import time
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from ledger import Charge, Exchange, Ledger, Stored

HOP_HEADERS = {"connection", "keep-alive", "transfer-encoding", "expect"}


class Relay(ThreadingHTTPServer):
    # With the default of 5, a burst of connections waits a second for a retry.
    request_queue_size = 256

    def __init__(self, upstream: str) -> None:
        self.upstream = urlsplit(upstream)
        if not ipaddress.ip_address(self.upstream.hostname or "").is_loopback:
            sys.exit("the relay is only for an emulator on a loopback address")
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.latency_s = 0.0
        self.lock = threading.Lock()
        self.ledger = Ledger()
        self.charges: list[Charge] = []
        self.fault: BaseException | None = None
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def book(self, exchange: Exchange) -> None:
        with self.lock:
            self.charges.append(self.ledger.charge(exchange))

    def take(self) -> list[Charge]:
        """The charges since the last call."""
        with self.lock:
            # The client's retry would hide a request that was not booked.
            if self.fault:
                raise RuntimeError("the relay lost a request") from self.fault
            charges, self.charges = self.charges, []
        return charges

    def objects(self, bucket: str) -> dict[str, Stored]:
        with self.lock:
            return {
                key.removeprefix(f"{bucket}/"): stored
                for key, stored in self.ledger.objects.items()
                if key.startswith(f"{bucket}/")
            }


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    # Or else each body waits 40 ms for the acknowledgement of its headers.
    disable_nagle_algorithm = True
    server: Relay

    def handle(self) -> None:
        try:
            super().handle()
        except ConnectionError:
            # A client may exit with its connections open.
            pass

    def relay(self) -> None:
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        time.sleep(self.server.latency_s)
        try:
            status, headers, answer = self.forward(body)
        except Exception as error:
            self.server.fault = error
            raise
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(answer)

    def forward(self, body: bytes) -> tuple[int, dict[str, str], bytes]:
        if "transfer-encoding" in self.headers:
            raise NotImplementedError("a request in chunks")
        sent = end_to_end(self.headers.items())
        # moto closes its connection after each answer.
        connection = HTTPConnection(self.server.upstream.netloc)
        try:
            connection.request(self.command, self.path, body or None, sent)
            response = connection.getresponse()
            answer = response.read()
        finally:
            connection.close()
        # Before the client has its answer, so that the charge falls in the right phase.
        self.server.book(Exchange(self.command, self.path, sent, body, response.status, answer))
        headers = end_to_end(response.getheaders())
        if self.command != "HEAD":
            headers["content-length"] = str(len(answer))
        return response.status, headers, answer

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay


def end_to_end(headers: list[tuple[str, str]]) -> dict[str, str]:
    return {name.lower(): value for name, value in headers if name.lower() not in HOP_HEADERS}

"""Meets each request of an apply on moto with a fault: .ci/emulators python request_faults.py.

A relay refuses the request, or for a write, loses its answer or kills `scope` once it has landed.
deltalake must then read the same rows, and after one more run there must be exactly one commit.
"""

import itertools
import subprocess
import tempfile
import threading
from contextlib import suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import deltalake
import pyarrow as pa
from places import Place

IDS = list(range(20))
PLAN = "scope_plan(commit => true, force => true, codecs => 'zstd(3)', tiers => 'STANDARD')"
HOP_HEADERS = {"connection", "keep-alive", "transfer-encoding"}


class Relay(ThreadingHTTPServer):
    """Passes requests on to moto, except that the one numbered `at` meets `fault`."""

    request_queue_size = 256

    def __init__(self, place: Place, fault: str, at: int) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.upstream = urlsplit(place.options["AWS_ENDPOINT_URL"]).netloc
        self.fault, self.at = fault, at
        self.numbers = itertools.count()
        self.has_struck = False
        self.process: subprocess.Popen[str] | None = None
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def strikes(self, method: str) -> bool:
        counts = self.fault == "refuse" or method not in ("GET", "HEAD")
        strikes = counts and next(self.numbers) == self.at
        self.has_struck |= strikes
        return strikes


class Handler(BaseHTTPRequestHandler):
    disable_nagle_algorithm = True
    server: Relay

    def relay(self) -> None:
        with suppress(ConnectionError):
            self.answer(self.server.fault if self.server.strikes(self.command) else None)

    def answer(self, fault: str | None) -> None:
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        if fault == "refuse":
            # Clients do not repeat a request that got this status.
            return self.send_error(400)
        connection = HTTPConnection(self.server.upstream)
        connection.request(self.command, self.path, body or None, dict(self.headers))
        response = connection.getresponse()
        answer = response.read()
        connection.close()
        if fault == "kill" and self.server.process:
            return self.server.process.kill()
        if fault == "lose":
            return self.send_error(500)
        self.send_response_only(response.status)
        for name, value in response.getheaders():
            if name.lower() not in HOP_HEADERS:
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(answer)

    def log_message(self, format: str, *args: object) -> None:
        pass

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay


def assert_rows(place: Place, case: str) -> None:
    assert sorted(place.rows()["id"].to_pylist()) == IDS, case


def try_fault(place: Place, fault: str, at: int) -> bool:
    """Gives whether the apply had a request with that number."""
    deltalake.write_deltalake(place.url, pa.table({"id": IDS}), storage_options=place.options)
    create = f"CREATE EXTERNAL TABLE t STORED AS DELTA LOCATION '{place.url}'"
    output = place.run("-q", "--format=csv", "-c", f"{create}; SELECT plan_id FROM {PLAN}")
    apply = ["-c", f"SELECT * FROM scope_apply('{output.split()[-1]}')"]
    case = f"{fault} at request {at}"
    with Relay(place, fault, at) as relay:
        relay.process = place.through(f"http://127.0.0.1:{relay.server_port}").start(*apply)
        relay.process.communicate()
        relay.shutdown()
    assert_rows(place, case)
    place.run(*apply)
    assert place.own_commits() == place.table().version() == 1, case
    assert_rows(place, case)
    return relay.has_struck


def main() -> None:
    for fault in ("refuse", "lose", "kill"):
        for at in itertools.count():
            with tempfile.TemporaryDirectory() as home:
                if not try_fault(Place.on_moto(Path(home)), fault, at):
                    break
        assert at > 0, "no request passed the relay"
        print(f"{fault}: one commit and the same rows, at each of {at} requests", flush=True)


if __name__ == "__main__":
    main()

"""Servers on loopback: the real `dcrl serve`, and a scripted one for failures."""

import json
import os
import select
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

from openrlhf_dcrl.reward.client import TOKEN_VARIABLE

DEADLINE_SECONDS = 120


@contextmanager
def running_server(*flags: str, token: str | None = None) -> Iterator[str]:
    """`dcrl serve` in its own process, on a free port. Yields its address, and checks that it stops cleanly."""
    environment = {key: value for key, value in os.environ.items() if key != TOKEN_VARIABLE}
    with subprocess.Popen(
        [sys.executable, "-m", "openrlhf_dcrl", "serve", "--port", "0", *flags],
        env=environment | ({TOKEN_VARIABLE: token} if token else {}),
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert select.select([process.stdout], [], [], DEADLINE_SECONDS)[0], "dcrl serve printed no address"
            url = process.stdout.readline().strip()
            assert url.startswith("http://"), "dcrl serve did not start"
            yield url
            process.terminate()
            assert process.wait(DEADLINE_SECONDS) == 0
        finally:
            process.kill()


@contextmanager
def scripted_server(*replies: tuple[int | None, Any]) -> Iterator[tuple[str, list[Any]]]:
    """Gives each (status, body) in turn, then the last for ever. A status of None drops the connection.

    Yields its address and the bodies that it has received.
    """
    received: list[Any] = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            status, reply = replies[min(len(received), len(replies) - 1)]
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            if status is not None:
                self.send_response(status)
                self.end_headers()
                self.wfile.write(reply if isinstance(reply, bytes) else json.dumps(reply).encode())

        def log_message(self, *args: Any) -> None:
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True)
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", received
        finally:
            server.shutdown()
            thread.join(DEADLINE_SECONDS)

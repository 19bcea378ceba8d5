"""Lines between the launcher and its node agents.

They travel over srun's own standard input, which every task receives, and standard output. So they need no
port or shared file, and the end of the input tells each node that the launcher has gone.
"""

import contextlib
import json
import os
import queue
import sys
import threading
from collections.abc import Iterable
from typing import Any

MARK = b"@dcrl-launcher@"
Message = dict[str, Any]
CLOSED = "closed"


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def send(descriptor: int, kind: str, **fields: Any) -> None:
    line = MARK + json.dumps({"kind": kind, **fields}).encode() + b"\n"
    try:
        while line:
            line = line[os.write(descriptor, line) :]
    except BrokenPipeError:
        return  # The other side has gone, which `receive` reports as CLOSED.


def receive(lines: Iterable[bytes], inbox: queue.SimpleQueue[Message]) -> None:
    """Messages go to `inbox`, followed by a CLOSED one. Other text, which is the trainer's, is passed on."""

    def read() -> None:
        try:
            for line in lines:
                text, marked, message = line.partition(MARK)
                if marked:
                    inbox.put(json.loads(message))
                else:
                    with contextlib.suppress(OSError):  # A lost terminal must not end the job step.
                        os.write(sys.stdout.fileno(), text)
        finally:
            inbox.put({"kind": CLOSED})

    threading.Thread(target=read, daemon=True).start()

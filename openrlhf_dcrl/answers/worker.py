"""The program of the symbolic worker process, which `sandbox.py` starts and stops."""

import math
import os
import resource
import signal
import sys
from multiprocessing.connection import Connection

_PARENT_CHECK_SECONDS = 0.5


def serve(connection: Connection, parent: int, deadline_seconds: float, memory_mb: int) -> None:
    _, ceiling = resource.getrlimit(resource.RLIMIT_AS)
    cap = memory_mb << 20 if ceiling == resource.RLIM_INFINITY else min(memory_mb << 20, ceiling)
    resource.setrlimit(resource.RLIMIT_AS, (cap, ceiling))
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGALRM})

    # Imported under the cap, so that a cap too small to work in fails at start-up.
    from openrlhf_dcrl.answers.formulas import Formula, Match
    from openrlhf_dcrl.answers.probes import confirm
    from openrlhf_dcrl.answers.symbolic import sample

    # The full parser, which the `!` calls for, builds its tables on first use. That must not count against a deadline.
    if sample(Formula(r"\frac { a \sqrt { a } } { \pi } + a ^ { a } + a !", (("a", "2"),), ())) is None:
        raise RuntimeError("the LaTeX parser cannot read a simple formula")
    connection.send(None)

    while os.getppid() == parent:
        if not connection.poll(_PARENT_CHECK_SECONDS):
            continue
        job = connection.recv()
        # The kernel's alarm ends even one long multiplication, should the parent die before it can.
        signal.alarm(math.ceil(deadline_seconds) + 1)
        try:
            connection.send(confirm(job) if isinstance(job, Match) else sample(job))
        except MemoryError, OverflowError, RecursionError:
            connection.send(OverflowError())
        except Exception as error:
            connection.send(RuntimeError(f"{type(error).__name__}: {error}"))
        signal.alarm(0)


if __name__ == "__main__":
    descriptor, parent_id, seconds, megabytes = sys.argv[1:]
    serve(Connection(int(descriptor)), int(parent_id), float(seconds), int(megabytes))

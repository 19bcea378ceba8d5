import os
import signal
import subprocess
import time

import pytest

from openrlhf_dcrl.reporting.status import status_of
from tests.commands.killing import PATIENCE_SECONDS, Kill, draw_kills, steps_done, survive
from tests.commands.processes import DCRL, Leftovers
from tests.runs import weight_difference, without_timings

pytestmark = pytest.mark.stack


def test_ctrl_c_and_kills_lose_nothing_and_leave_nothing(task, tmp_path, request):
    cases = [
        (Kill("driver", "mid-save"), "exit -9"),
        (Kill("rank", "mid-sync", 0.001), "exit 1 dcrl: trainer rank 1 died"),
    ]
    if request.config.getoption("--thorough"):
        cases.insert(0, (Kill("driver", "any", 0.3, signal.SIGINT), "exit 130 dcrl: Stopped by SIGINT. Step"))
        cases.append((Kill("driver", "mid-stream"), "exit -9"))
    kills = [kill for kill, _ in cases] + draw_kills(request.config.getoption("--kills") - 1, seed=0)
    outcomes = survive(tmp_path, task, kills, ["--shadow.share_engines"])
    for outcome, (_, expected) in zip(outcomes[: len(cases)], cases, strict=True):
        assert outcome.startswith(expected)
    assert weight_difference(tmp_path / "broken/model", tmp_path / "unbroken/model") == 0
    assert without_timings(tmp_path / "broken") == without_timings(tmp_path / "unbroken")


def test_ctrl_c_under_tee_saves(task, tmp_path):
    (tmp_path / "task").symlink_to(task)
    command = [*DCRL, "demo", f"--run.dir={tmp_path}", "--method=ttrl", "--train.max_steps=999"]
    command += ["--ckpt.save_steps=999", "--rollout.batch_size=8", "--eval.max_samples=8"]
    leftovers = Leftovers()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, process_group=0) as driver:
        try:
            tee = subprocess.Popen(
                ["tee"],
                stdin=driver.stdout,
                stdout=subprocess.DEVNULL,
                process_group=driver.pid,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A background job inherits SIG_IGN.
            )
            driver.stdout.close()
            deadline = time.monotonic() + PATIENCE_SECONDS
            while not steps_done(tmp_path) and driver.poll() is None and time.monotonic() < deadline:
                time.sleep(0.05)
            os.killpg(driver.pid, signal.SIGINT)
            assert (tee.wait(30), driver.wait(PATIENCE_SECONDS)) == (-signal.SIGINT, 130)
        finally:
            driver.kill()
    status = status_of(tmp_path)
    assert status.state == "stopped" and status.checkpoint == status.step >= 1
    assert not leftovers.after(30)

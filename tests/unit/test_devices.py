import os
import subprocess
import sys

import pytest

PROBE = """
import os, sys, threading
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.devices import prepare_for_collectives, profile_of
os.sched_setscheduler(0, int(sys.argv[2]), os.sched_param(0))
prepare_for_collectives(profile_of(build_settings({"device": sys.argv[1], "dtype": "bf16"})))
threading.Thread(target=lambda: print(os.sched_getscheduler(0))).start()
"""


@pytest.mark.parametrize(
    ("device", "before", "after"),
    [
        ("cpu", os.SCHED_OTHER, os.SCHED_BATCH),
        ("cuda", os.SCHED_OTHER, os.SCHED_OTHER),
        ("cpu", os.SCHED_IDLE, os.SCHED_IDLE),
    ],
)
def test_only_gloo_threads_get_the_batch_policy_and_a_users_choice_stays(device, before, after):
    result = subprocess.run([sys.executable, "-c", PROBE, device, str(before)], capture_output=True, timeout=60)
    if b"sched_setscheduler" in result.stderr or b"PermissionError" in result.stderr:
        pytest.skip("this system refuses to change a scheduling policy")
    assert int(result.stdout) == after, result.stderr

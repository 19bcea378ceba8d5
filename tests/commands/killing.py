"""Killing one long run again and again. After each kill that ends the job, the same command is given again."""

import os
import random
import signal
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from tests.commands.processes import DCRL, Leftovers

# No engines: a restarted one returns its samples in another order, so the run would differ by rounding.
VICTIMS = {"driver": "", "rank": "TrainerRank", "reward worker": "RewardWorker"}
MOMENTS = ("any", "mid-save", "mid-sync", "mid-stream")
# An engine's process title names the call that it is in.
SYNC_CALLS = (".start_sync", ".receive_weights", ".finish_sync")
STREAMED_CALLS = (".add_to_unlearn", ".add_to_update")
PATIENCE_SECONDS = 400


@dataclass(frozen=True)
class Kill:
    victim: str
    moment: str
    delay: float = 0.0
    signal: int = signal.SIGKILL


def draw_kills(count: int, seed: int) -> list[Kill]:
    """Every pair of victim and moment comes up before any repeats."""
    chance = random.Random(seed)
    pairs = [(victim, moment) for victim in VICTIMS for moment in MOMENTS]
    drawn = [pair for _ in range(count // len(pairs) + 1) for pair in chance.sample(pairs, len(pairs))]
    return [Kill(victim, moment, chance.random()) for victim, moment in drawn[:count]]


def titled(parent: psutil.Process, title: str) -> list[psutil.Process]:
    found = []
    for process in parent.children(recursive=True):
        try:
            if process.status() != psutil.STATUS_ZOMBIE and title in " ".join(process.cmdline()):
                found.append(process)
        except psutil.Error:
            continue
    return found


def steps_done(run: Path) -> int:
    return (run / "metrics.jsonl").read_bytes().count(b"\n") if (run / "metrics.jsonl").exists() else 0


class Job:
    def __init__(self, run: Path, steps: int, flags: list[str]) -> None:
        self.run, self.log = run, run.with_suffix(".log")
        self.command = [*DCRL, "demo", f"--run.dir={run}", f"--train.max_steps={steps}"]
        self.command += ["--rollout.batch_size=8", "--eval.max_samples=8", "--ckpt.max_num=1"]
        # Several parts a batch, so that the trainer works while the engines sample.
        self.command += ["--train.micro_batch_size=32", *flags]
        self.leftovers = Leftovers()
        self.start()

    def start(self) -> None:
        with self.log.open("w") as log:
            self.driver = subprocess.Popen(self.command, stdout=log, stderr=log, start_new_session=True)

    def steps_printed(self) -> int:
        return self.log.read_text().count("\nstep ")

    def wait_until(self, condition, what: str) -> bool:
        """False if the job ends first."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            if self.driver.poll() is not None:
                return False
            if time.monotonic() > deadline:
                self.driver.kill()
                raise TimeoutError(f"Waited {PATIENCE_SECONDS} s for {what}; see {self.log}")
            time.sleep(0.004)
        return True

    def wait_for_moment(self, condition, what: str) -> None:
        if not self.wait_until(condition, what):
            raise RuntimeError(f"The job ended without {what} to strike in; see {self.log}")

    def check_nothing_is_left(self) -> None:
        self.driver.wait(PATIENCE_SECONDS)
        assert not self.leftovers.after(30), "Processes outlived the job"

    def strike(self, kill: Kill) -> str:
        """Returns the job's last words if it ended, else an empty string."""
        printed = self.steps_printed()
        self.wait_for_moment(lambda: self.steps_printed() > max(printed, 1), "a step")
        driver = psutil.Process(self.driver.pid)
        victims = [driver] if kill.victim == "driver" else titled(driver, VICTIMS[kill.victim])
        victim, engines = victims[int(kill.delay * 1000) % len(victims)], titled(driver, "Engine")
        if kill.moment == "mid-save":
            self.wait_for_moment(lambda: any(self.run.glob("checkpoints/step-??????.partial/*/*")), "a save")
        elif kill.moment == "mid-sync":
            self.wait_for_moment(lambda: any(one.cmdline()[0].endswith(SYNC_CALLS) for one in engines), "a sync")
        elif kill.moment == "mid-stream":
            rank = titled(driver, "TrainerRank")[0]
            self.wait_for_moment(lambda: rank.cmdline()[0].endswith(STREAMED_CALLS), "a streamed pass")
        else:
            time.sleep(kill.delay)
        printed = self.steps_printed()
        if kill.signal == signal.SIGINT:
            os.killpg(self.driver.pid, signal.SIGINT)  # as a terminal sends it
        else:
            victim.send_signal(kill.signal)
        if self.wait_until(lambda: self.steps_printed() > printed + 1, "the job to recover or end"):
            return ""
        self.check_nothing_is_left()
        messages = [line for line in self.log.read_text().splitlines() if line.startswith("dcrl: ")]
        outcome = f"exit {self.driver.returncode} {' '.join(messages)}".strip()
        self.start()
        return outcome

    def finish(self) -> None:
        # The deadline is for each step, however many are left.
        while self.driver.poll() is None:
            done = steps_done(self.run)
            self.wait_until(lambda done=done: steps_done(self.run) > done, "a step")
        self.check_nothing_is_left()
        if self.driver.returncode:
            raise RuntimeError(f"The job failed; see {self.log}")


def survive(folder: Path, task: Path, kills: list[Kill], flags: list[str]) -> list[str]:
    """Leaves two finished runs in `folder`, broken/ and unbroken/. Returns the job's last words after each kill."""
    broken, unbroken = folder / "broken", folder / "unbroken"
    for run in (broken, unbroken):
        run.mkdir(parents=True)
        (run / "task").symlink_to(task.resolve())
    steps = 5 * len(kills) + 2
    job = Job(broken, steps, [*flags, "--ckpt.save_steps=2"])
    try:
        outcomes = [job.strike(kill) for kill in kills]
        job.finish()
        job = Job(unbroken, steps, [*flags, "--ckpt.save_steps=-1"])
        job.finish()
    finally:
        job.driver.kill()
    return outcomes

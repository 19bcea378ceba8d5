import pytest

from openrlhf_dcrl.errors import InputError, RunError
from openrlhf_dcrl.reward.schema import Ballot
from openrlhf_dcrl.reward.worker import parse_hook
from tests.reward.ballots import WORKED, WORKED_RESULT, boxed
from tests.reward.serving import DEADLINE_SECONDS, scripted_server
from tests.shared_data import ROOT

BALLOT = Ballot(**WORKED, prompt="What is it?")
SAMPLES = [("Q1 so 4", "Q1", "4"), ("Q2 so 5", "Q2", "6")]
EXAMPLE = ROOT / "examples" / "hooks" / "require_agreement.py"


def hook_at(address, *, per_sample=False, retry_seconds=DEADLINE_SECONDS):
    return parse_hook(str(address), per_sample=per_sample, retry_seconds=retry_seconds, token=None)


@pytest.fixture
def group_hook(tmp_path):
    def write(result):
        (tmp_path / "hook.py").write_text(f"def group_reward(group):\n    return {result}\n")
        return hook_at(tmp_path / "hook.py")

    return write


@pytest.fixture
def sample_hook(tmp_path):
    def write(result, header=""):
        source = f"{header}\ndef reward_func(queries, prompts, labels, **kwargs):\n    return {result}\n"
        (tmp_path / "hook.py").write_text(source)
        return hook_at(tmp_path / "hook.py", per_sample=True)

    return write


@pytest.mark.parametrize("failure", [503, 429, None], ids=["unavailable", "busy", "dropped"])
def test_a_passing_failure_is_tried_again(worker, failure):
    (verdict,) = worker.elect([BALLOT], None)
    with scripted_server((failure, {}), (200, verdict.model_dump())) as (url, received):
        assert worker.elect([BALLOT], hook_at(url)) == [verdict]
    assert received == [BALLOT.model_dump()] * 2


@pytest.mark.parametrize(("status", "cause"), [(503, "HTTP 503.*out of workers"), (None, "the connection failed")])
def test_a_lasting_failure_stops_with_its_cause_and_no_password(worker, status, cause):
    with scripted_server((status, "out of workers")) as (url, _), pytest.raises(RunError, match=cause) as caught:
        worker.elect([BALLOT], hook_at(url.replace("//", "//me:hunter2@"), retry_seconds=0.3))
    assert url in str(caught.value) and "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("reply", "cause"),
    [((404, "no such route"), "refused.*404"), ((200, b"<html>"), "not answer with JSON"), ((200, {}), "unusable")],
)
def test_a_wrong_server_is_not_tried_again(worker, reply, cause):
    with scripted_server(reply) as (url, received), pytest.raises(RunError, match=cause):
        worker.elect([BALLOT], hook_at(url))
    assert len(received) == 1


def test_a_group_hook_sees_the_election_and_changes_only_what_it_returns(worker, group_hook):
    hook = group_hook('{"anchor_rewards": [r + len(group["prompt"]) for r in group["anchor_rewards"]]}')
    (verdict,) = worker.elect([BALLOT], hook)
    assert verdict.anchor_rewards == [11.5, 12, 11.5, 12, 11.5, 11]
    assert (verdict.label, verdict.explorer_rewards) == ("0.5", WORKED_RESULT["explorer_rewards"])


def test_a_group_hook_may_return_the_whole_group(worker, group_hook):
    assert worker.elect([BALLOT], group_hook("group")) == worker.elect([BALLOT], None)


def test_the_example_hook_drops_weak_labels_and_is_shown_whole(worker):
    scattered = Ballot(anchor=boxed(1, 2, 3), explorer=boxed(4, 5, 6))
    kept, dropped = worker.elect([BALLOT, scattered], hook_at(EXAMPLE))
    assert kept.anchor_rewards == WORKED_RESULT["anchor_rewards"]
    assert (dropped.label, dropped.anchor_rewards, dropped.explorer_rewards) == (None, [0] * 3, [0] * 3)
    assert EXAMPLE.read_text().partition('"""\n\n')[2] in (ROOT / "docs" / "rewards.md").read_text()


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        ("None", "must return a dict"),
        ('{"anchor_rewards": [float("nan")] * 6}', "finite number"),
        ('{"anchor_rewards": [None] * 6}', "valid number"),
        ('{"explorer_rewards": [1.0]}', "1 values for 6 responses"),
        ('{"rewards": [1.0] * 6}', "Extra inputs"),
    ],
)
def test_a_group_hooks_bad_result_is_no_reward(worker, group_hook, result, cause):
    with pytest.raises(RunError, match=cause):
        worker.elect([BALLOT], group_hook(result))


def test_a_group_hooks_exception_is_no_reward(worker, group_hook):
    with pytest.raises(ZeroDivisionError):
        worker.elect([BALLOT], group_hook("1 / 0"))


@pytest.mark.parametrize("wrap", ["torch.tensor", "list", "sum"])
def test_an_openrlhf_reward_file(worker, sample_hook, wrap):
    rewards = f"{wrap}([float(query.endswith(label)) for query, label in zip(queries, labels)])"
    hook = sample_hook(f'{{"rewards": {rewards}, "scores": None, "extra_logs": {{}}}}', "import torch")
    assert worker.score(SAMPLES, hook) == [1, 0]


def test_an_openrlhf_reward_url(worker):
    with scripted_server((503, {}), (200, {"rewards": [0.75]}), (200, {"rewards": -1})) as (url, received):
        assert worker.score(SAMPLES, hook_at(f"{url}/get_reward", per_sample=True)) == [0.75, -1]
    assert received[1] == {"query": ["Q1 so 4"], "prompts": ["Q1"], "labels": ["4"]}


@pytest.mark.parametrize("rewards", ['[float("nan")]', 'float("inf")', "None", '"1"', "[]", "[1, 1]"])
def test_a_sample_hooks_bad_value_is_no_reward(worker, sample_hook, rewards):
    with pytest.raises(RunError, match="one finite"):
        worker.score(SAMPLES, sample_hook(f'{{"rewards": {rewards}}}'))


@pytest.mark.parametrize("reply", [b'{"rewards": [NaN]}', {"scores": [1]}, [1]])
def test_a_reward_urls_bad_reply_is_no_reward(worker, reply):
    with scripted_server((200, reply)) as (url, _), pytest.raises(RunError, match="one finite"):
        worker.score(SAMPLES, hook_at(url, per_sample=True))


def test_a_sample_hooks_exception_is_no_reward(worker, sample_hook):
    with pytest.raises(KeyError, match="absent"):
        worker.score(SAMPLES, sample_hook('{}["absent"]'))


def test_a_hook_that_cannot_work_is_refused_before_the_run(tmp_path):
    (tmp_path / "broken.py").write_text("def group_reward(:\n")
    with pytest.raises(InputError, match="does not define reward_func"):
        hook_at(EXAMPLE, per_sample=True)
    for address, cause in [(tmp_path / "absent.py", "Cannot read"), (tmp_path / "broken.py", "line 1"), ("x", "http")]:
        with pytest.raises(InputError, match=cause):
            hook_at(address)

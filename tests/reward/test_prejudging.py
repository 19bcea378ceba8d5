from openrlhf_dcrl.answers import Judge
from openrlhf_dcrl.reward.schema import Ballot
from openrlhf_dcrl.reward.worker import RewardWorker

RESPONSES = [r"\boxed{\sqrt{8}}", r"\boxed{2\sqrt2}", r"\boxed{9^{9^{9^9}}}", "no answer"]


def test_judging_ahead_changes_no_verdict_and_hides_no_timeout():
    verdicts = []
    for ahead in (False, True):
        worker = RewardWorker()
        with Judge(deadline_seconds=1) as worker._judge:
            if ahead:
                worker.prejudge([RESPONSES], "boxed")
            verdicts.append([worker.elect([Ballot(anchor=RESPONSES, explorer=[])], None)[0] for _ in range(2)])
    assert verdicts[0] == verdicts[1]
    assert [(one.anchor_rewards, one.timeouts) for one in verdicts[1]] == [([1, 1, 0, 0], 1), ([1, 1, 0, 0], 0)]

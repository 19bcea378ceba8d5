import csv
from collections import Counter
from xml.etree import ElementTree

from benchmarks.study.__main__ import main
from benchmarks.study.arms import ARMS, START, Run, schedule
from benchmarks.study.results import BENCHMARK, EVALUATION, read_results, record_result
from benchmarks.study.runner import choose_labels
from benchmarks.study.tasks import SHARED, TASKS
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.files import append_records
from tests.shared_data import ROOT


def finish(study, run, right, not_finite=False):
    """Of 100 questions, the first `right` always get the right answer."""
    folder = run.folder(study)
    graded = [{"responses": ["8"] * 16, "answers": ["8"] * 16, "correct": [at < right] * 16} for at in range(100)]
    append_records(folder / EVALUATION / f"{BENCHMARK}.jsonl", graded)
    if run.arm != START:
        steps = [{"tokens/generated": 1500, "label/accuracy": share} for share in (0.5, 1)]
        append_records(folder / "metrics.jsonl", steps)
    record_result(folder, run, {"pass@1": {"mean": right / 100}, "pass@16": {"mean": 1.0}}, not_finite, 1.0)


def test_the_schedule_puts_the_main_comparison_first():
    runs = schedule(list(TASKS))
    seeds = Counter(run.arm for run in runs if run.task == "shortcut")
    assert seeds == {name: 10 if arm.main else 3 for name, arm in ARMS.items() if arm.only_task != "rewording"}
    assert all(runs.index(Run(run.task, START, run.seed)) <= runs.index(run) for run in runs)
    assert runs.index(Run("shortcut", "dcrl", 9)) < runs.index(Run("slips", "rent", 0))


def test_every_arm_has_valid_settings_of_its_own():
    arms = [name for name in ARMS if name != START]
    settings = {(build_settings(Run("slips", arm, 0).settings).model_dump_json(), ARMS[arm].labels) for arm in arms}
    assert len(settings) == len(arms)


def test_a_tenth_is_labelled_by_the_closest_votes_or_by_the_seed():
    votes = [{"prompt": f"{at}?", "gold": str(at), "answers": ["1", "2" if at in (7, 12) else "1"]} for at in range(20)]
    closest = choose_labels(votes, Run("slips", "gold_audit", 0))
    assert closest == [{"question": "7?", "answer": "7"}, {"question": "12?", "answer": "12"}]
    first, again, other = (choose_labels(votes, Run("slips", "gold_random", seed)) for seed in (0, 0, 1))
    assert len(first) == 2 and closest != first == again != other


def test_a_summary_of_an_unfinished_study(tmp_path, capsys):
    scores = {START: [50, 50], "grpo": [100, 100], "ttrl": [46, 44], "dcrl": [70, 68, 99]}
    for arm, values in scores.items():
        for seed, value in enumerate(values):
            finish(tmp_path, Run("slips", arm, seed), value)
    finish(tmp_path, Run("slips", "rent", 0), 60, not_finite=True)
    assert main(["--dir", str(tmp_path), "--summarise", "--output", str(tmp_path / "out")]) == 0

    tables = capsys.readouterr().out
    # Seeds alone would give ± 12.7 and ± 0.0.
    assert "| DCRL | 2 | 69.0 ± 15.6 | 100.0 ± 0.0 | 75.0 ± 0.0 | 0 | 3.0 ± 0.0 | 38 ± 25 |" in tables
    assert "| DCRL | **+24.0 ± 8.4** |  |  |" in tables
    with (tmp_path / "out/runs.csv").open() as file:
        collapses = [(row["arm"], row["seed"]) for row in csv.DictReader(file) if row["collapsed"] == "True"]
    assert collapses == [("ttrl", "1"), ("rent", "0")]
    assert "DCRL" in ElementTree.parse(tmp_path / "out/accuracy.svg").getroot().itertext()
    assert main(["--dir", str(tmp_path / "none"), "--summarise", "--output", str(tmp_path / "out")]) == 0
    assert capsys.readouterr().out == tables


def test_published_runs_are_kept_beside_new_ones(tmp_path, capsys):
    header = "task,arm,seed,pass_1,pass_16,label_accuracy,tokens,explorer_kl,changed_weights,not_finite,seconds,"
    lines = [header + "wrong_majority,routes_to_right,routes_to_wrong,collapsed"]
    for arm, seed, score in [(START, 0, 0.5), (START, 1, 0.5), ("kl_1e-2", 0, 0.6), ("kl_1e-2", 1, 0.62)]:
        lines.append(f"slips,{arm},{seed},{score},1,,0,,,False,4.1,0.2,,,False")
    (tmp_path / "runs.csv").write_text("\n".join(lines))
    for seed in (0, 1):
        finish(tmp_path, Run("slips", "fast", seed), 70)
    assert main(["--dir", str(tmp_path), "--summarise", "--output", str(tmp_path)]) == 0
    tables = capsys.readouterr().out
    assert "| DCRL, KL 1e-2 | 2 | 61.0 ± 12.7 † |" in tables and "`fast` minus `kl_1e-2`: +9.0 ± 12.7 †." in tables
    assert read_results(tmp_path / "none", ROOT / "docs/study/runs.csv")


def test_runs_from_another_starting_model_are_not_mixed_with_published_ones(tmp_path, capsys):
    for folder, score, code in (("first", 53, 0), ("same", 53, 0), ("other", 43, 2)):
        finish(tmp_path / folder, Run("slips", START, 0), score)
        assert main(["--dir", str(tmp_path / folder), "--summarise", "--output", str(tmp_path / "out")]) == code
    assert "43.00% at seed 0, and 53.00%" in capsys.readouterr().err
    assert ",0.53," in (tmp_path / "out/runs.csv").read_text()


def test_finished_runs_are_skipped_unless_their_settings_have_changed(tmp_path, capsys, monkeypatch):
    for arm in (START, "ttrl"):
        finish(tmp_path, Run("slips", arm, 0), 50)
    command = ["--dir", str(tmp_path), "--tasks", "slips", "--arms", "ttrl", "--seeds", "0"]
    assert main(command) == 0
    assert "have finished" in capsys.readouterr().out
    monkeypatch.setitem(SHARED, "train.max_steps", 1)
    assert main(command) == 2
    assert "other settings" in capsys.readouterr().err


def test_an_empty_folder_has_no_summary(tmp_path, capsys):
    assert main(["--dir", str(tmp_path), "--summarise", "--output", str(tmp_path / "out")]) == 2
    assert "No run has finished" in capsys.readouterr().err

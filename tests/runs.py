"""Reading run folders."""

import json

from safetensors.torch import load_file


def records(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def metrics_of(run):
    return records(run / "metrics.jsonl")


def without_timings(run):
    return [{key: value for key, value in line.items() if not key.startswith("timing/")} for line in metrics_of(run)]


def weight_difference(first, second):
    mine, theirs = (load_file(folder / "model.safetensors") for folder in (first, second))
    assert mine.keys() == theirs.keys()
    return max(float((mine[name].float() - theirs[name].float()).abs().max()) for name in mine)

"""Measures speed and memory against their targets: python -m benchmarks.speed [PART ...]"""

import argparse
import importlib
import json
import os
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

from benchmarks.speed.figures import Figure, Options
from openrlhf_dcrl.config.recipes import build_settings
from openrlhf_dcrl.config.resolve import resolve_device
from openrlhf_dcrl.config.settings import not_none
from openrlhf_dcrl.errors import InputError
from openrlhf_dcrl.files import write_json

CHAT_PARTS = ("chat_dcrl", "chat_grpo", "kl_term")
PARTS = (*CHAT_PARTS, "scaling", "explorer_memory", "election", "logprob_memory")
NEEDED_DATA = dict.fromkeys(CHAT_PARTS, "benchmarks/gsm8k_test.jsonl") | {"election": "responses/math_8_samples.jsonl"}
CHAT_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
PART_SECONDS = 3600


def _arguments() -> tuple[list[str], Options, bool]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--device", choices=["cpu", "cuda"], help="default: that of the installed vLLM build")
    parser.add_argument("--rounds", type=int, default=3, help="measured rounds")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="holds benchmarks/ and responses/")
    parser.add_argument("--dir", type=Path, default=Path("runs/speed"), help="for models, logs and PART.json")
    parser.add_argument("--model", default=CHAT_MODEL, help="the chat model; default: %(default)s")
    parser.add_argument("--in-process", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")
    for part in (parts := args.parts or list(PARTS)):
        if part not in PARTS:
            parser.error(f"{part!r} is not one of {', '.join(PARTS)}")
        if part in NEEDED_DATA and not (args.data / NEEDED_DATA[part]).is_file():
            parser.error(f"{part} needs {args.data / NEEDED_DATA[part]}: give --data, or name other parts")
    try:
        resolve_device(settings := build_settings({"device": args.device}))
    except InputError as error:
        parser.error(str(error))
    return (
        parts,
        Options(not_none(settings.device), args.rounds, args.data.resolve(), args.dir.resolve(), args.model),
        args.in_process,
    )


def _row(figure: Figure) -> str:
    bounds = {"≥": figure.at_least, "≤": figure.at_most}
    bound = ", ".join(f"{sign} {value:g}" for sign, value in bounds.items() if value)
    met = "" if not bound else "yes" if figure.met else "**no**"
    details = "; ".join(f"{name}: {value:.4g}" for name, value in figure.details.items())
    return f"| {figure.measure} | {figure.ratio:.3g} | {bound} | {met} | {details} |"


def main() -> int:
    parts, options, in_process = _arguments()
    options.work.mkdir(parents=True, exist_ok=True)
    if in_process:
        figures = importlib.import_module(f"benchmarks.speed.{parts[0]}").measure(options)
        write_json(options.work / f"{parts[0]}.json", [asdict(figure) for figure in figures])
        return 0

    print("| Measure | Ratio | Target | Met | Made from |\n|---|---|---|---|---|", flush=True)
    failed = []
    for part in parts:
        # A process each, so that no part inherits another's Ray connection, caches or memory.
        command = [sys.executable, "-m", "benchmarks.speed", part, "--in-process", f"--device={options.device}"]
        command += [f"--rounds={options.rounds}", f"--data={options.data}", f"--dir={options.work}"]
        command.append(f"--model={options.model}")
        environment = {"OMP_NUM_THREADS": "1", **os.environ}
        if subprocess.run(command, env=environment, stdout=sys.stderr, timeout=PART_SECONDS, check=False).returncode:
            failed.append(part)
            continue
        for fields in json.loads((options.work / f"{part}.json").read_text()):
            print(_row(Figure(**fields)), flush=True)
    if failed:
        print(f"Failed: {', '.join(failed)}. The logs are in {options.work}.", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())

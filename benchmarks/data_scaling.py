"""Time and memory of reading questions and building prompts, at DAPO's size and at ten times that.

    python benchmarks/data_scaling.py [--rows 14000] [--tokenizer NAME_OR_FOLDER]

Each figure comes from a fresh process. Time is CPU time, which a busy machine disturbs least. Memory is the growth
of the peak resident size, so that neither figure is flattered by the fixed cost of imports.
"""

import argparse
import csv
import json
import multiprocessing
import os
import random
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from openrlhf_dcrl.data import build_prompts, read_questions

FACTOR = 10
WORDS = r"let find the sum of all positive integers such that triangle has area $x^2$ $\frac{a}{b}$ where is prime"


def make_rows(count: int) -> list[dict[str, str]]:
    """Distinct questions of about 300 characters."""
    generator, words = random.Random(0), WORDS.split()
    return [
        {"prompt": f"{index}. {' '.join(generator.choices(words, k=55))}?", "solution": str(generator.randrange(1000))}
        for index in range(count)
    ]


def write_files(folder: Path, count: int) -> None:
    import pyarrow
    import pyarrow.parquet

    rows = make_rows(count)
    (folder / f"{count}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), folder / f"{count}.parquet")
    with (folder / f"{count}.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def train_tokenizer(folder: Path) -> str:
    from tokenizers import ByteLevelBPETokenizer
    from transformers import PreTrainedTokenizerFast

    core = ByteLevelBPETokenizer()
    core.train_from_iterator((row["prompt"] for row in make_rows(500)), vocab_size=1000, show_progress=False)
    core.save(str(folder / "core.json"))
    PreTrainedTokenizerFast(tokenizer_file=str(folder / "core.json")).save_pretrained(folder / "tokenizer")
    return str(folder / "tokenizer")


def status_megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def measure(path: Path, tokenizer_name: str | None) -> tuple[float, float]:
    import pyarrow.parquet  # noqa: F401  (loaded before the clock starts)

    tokenizer = None
    if tokenizer_name:
        from transformers import AutoTokenizer

        tokenizer = AutoTokenizer.from_pretrained(tokenizer_name)
    memory, start = status_megabytes("VmRSS"), time.process_time()
    questions = read_questions(str(path))
    kept = len(
        build_prompts(questions, tokenizer, max_prompt_tokens=4096).prompts if tokenizer else questions.questions
    )
    assert kept == int(path.stem)
    return time.process_time() - start, status_megabytes("VmHWM") - memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=14_000, help="the smaller size")
    parser.add_argument("--tokenizer", help="default: a small one trained on the spot")
    args = parser.parse_args()
    os.environ["TOKENIZERS_PARALLELISM"] = "false"
    sizes = (args.rows, FACTOR * args.rows)
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        folder = Path(name)
        for count in sizes:
            write_files(folder, count)
        tokenizer = args.tokenizer or train_tokenizer(folder)
        heading = f"{sizes[0]:,} rows | {sizes[1]:,} rows | Ratio"
        print(f"| Work | Seconds, {heading} | MiB, {heading} |")
        print("|---" * 7 + "|")
        for work, suffix, chosen in (
            ("Read JSON Lines", "jsonl", None),
            ("Read CSV", "csv", None),
            ("Read Parquet", "parquet", None),
            ("Read JSON Lines and build prompts", "jsonl", tokenizer),
        ):
            paths = [folder / f"{count}.{suffix}" for count in sizes]
            # Reading is short enough for noise to matter, so it gets the best of several runs.
            runs = [[pool.submit(measure, path, chosen).result() for path in paths] for _ in range(1 if chosen else 3)]
            small, large = (min(results) for results in zip(*runs, strict=True))
            seconds = f"{small[0]:.2f} | {large[0]:.2f} | {large[0] / small[0]:.1f}"
            memory = f"{small[1]:.0f} | {large[1]:.0f} | {large[1] / max(small[1], 0.1):.1f}"
            print(f"| {work} | {seconds} | {memory} |", flush=True)


if __name__ == "__main__":
    main()

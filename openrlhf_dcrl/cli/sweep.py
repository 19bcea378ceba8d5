"""`dcrl sweep`: train several arms at several seeds, and score them."""

import argparse
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from openrlhf_dcrl.cli.eval import ESTIMATE_FLAGS, EVAL_FLAGS
from openrlhf_dcrl.cli.rephrase import REPHRASE_FLAGS
from openrlhf_dcrl.config.flags import add_setting_flags, given_flags
from openrlhf_dcrl.config.recipes import read_recipe
from openrlhf_dcrl.errors import InputError

if TYPE_CHECKING:
    from openrlhf_dcrl.jobs.sweep.site import Site
    from openrlhf_dcrl.jobs.sweep.tasks import Sweep


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE --run.dir DIR [--arms NAME ...] [--seeds N ...] [--dry-run] [flags for every run]"
    parser.add_argument("file", metavar="FILE", type=Path, help="The sweep: `settings`, `arms` and `seeds`, in YAML")
    parser.add_argument("--arms", nargs="+", default=[], metavar="NAME", help="Only these arms; * stands for any text")
    parser.add_argument("--seeds", nargs="+", type=int, metavar="N", help="These seeds, in place of the file's")
    parser.add_argument("--dry-run", action="store_true", help="Check every arm and print the cost; needs no GPU")
    parser.add_argument("--json", action="store_true", help="The dry run, as one JSON object")
    add_setting_flags(parser)


def read_sweep(args: argparse.Namespace, default_flags: Mapping[str, Any]) -> Sweep:
    from openrlhf_dcrl.jobs.sweep.file import check_seeds, read_sweep_file
    from openrlhf_dcrl.jobs.sweep.tasks import Sweep

    file, flags = read_sweep_file(args.file.expanduser()), dict(default_flags) | given_flags(args)
    if "train.seed" in flags:
        raise InputError("--train.seed would give every run the same seed. Use --seeds.")
    if args.seeds:
        file = dataclasses.replace(file, seeds=check_seeds(args.seeds, "--seeds"))
    if not (folder := flags.pop("run.dir", None)):
        raise InputError("--run.dir is missing. Give the sweep a folder, by which the same command finds it again.")
    reads = {"eval": (*EVAL_FLAGS, *ESTIMATE_FLAGS), "rephrase": REPHRASE_FLAGS}
    return Sweep(file, Path(folder).expanduser().resolve(), read_recipe(*args.config), flags, args.arms, reads)


def run_at(site: Site, sweep: Sweep, args: argparse.Namespace) -> None:
    from openrlhf_dcrl.jobs.sweep.site import run_sweep, show_plan

    if args.dry_run or args.json:
        show_plan(sweep, site, as_json=args.json)
    else:
        run_sweep(sweep, site)


def run(args: argparse.Namespace) -> None:
    from openrlhf_dcrl.jobs.sweep.site import Site

    run_at(Site(), read_sweep(args, {}), args)

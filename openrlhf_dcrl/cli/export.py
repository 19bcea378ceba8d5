"""`dcrl export`."""

import argparse
import sys
import tempfile
from pathlib import Path

from openrlhf_dcrl.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="CHECKPOINT_OR_RUN", type=Path, help="For a run, its latest checkpoint")
    parser.add_argument("--output", metavar="DIR", type=Path, required=True, help="A new or empty folder")
    parser.add_argument("--dtype", choices=["bf16", "fp32"], help="Default: the run's. fp32 gives the master weights")


def run(args: argparse.Namespace) -> None:
    from openrlhf_dcrl.reporting.console import Console, explained_failures
    from openrlhf_dcrl.training.checkpoints import MANIFEST, STEP_FOLDER, latest_checkpoint, open_checkpoint

    source, output = args.source, args.output.resolve()
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise InputError(f"{args.output} already exists. Give a new or empty folder as --output.")
    if (source / MANIFEST).exists() or (source.is_dir() and STEP_FOLDER.fullmatch(source.name)):
        checkpoint = open_checkpoint(source)
    elif latest := latest_checkpoint(source / "checkpoints", lambda message: print(message, file=sys.stderr)):
        checkpoint = latest
    else:
        raise InputError(f"{source} is neither a checkpoint nor a run folder that holds one.")
    log = Path(tempfile.mkdtemp(prefix="dcrl-export-")) / "export.log"
    with Console(log) as console, explained_failures(log, output.parent):
        from openrlhf_dcrl.training.export import export_checkpoint

        console.say(f"Exporting {checkpoint.folder}.")
        export_checkpoint(checkpoint, output, args.dtype)
    log.unlink()
    log.parent.rmdir()
    print(output)

"""The `dcrl` program. Only the chosen command's module is imported, so `--help` is quick."""

import argparse
import codecs
import difflib
import importlib
import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from openrlhf_dcrl import __version__
from openrlhf_dcrl.errors import DcrlError, InputError
from openrlhf_dcrl.process.terminal import make_best_effort

COMMANDS = {
    "train": "train a model without labels",
    "sweep": "train and score several arms at several seeds; the same command runs only what is missing",
    "demo": "make a small model and data, train without labels, print accuracy before and after",
    "elect": "run the election on responses in a JSON Lines file",
    "serve": "serve the same election over HTTP",
    "grade": "extract answers from responses and compare them with gold ones",
    "data": "print the questions and answers that training would read",
    "audit": "tell before training whether voting will help, and which questions are worth labelling",
    "eval": "measure pass@1, pass@k and majority@k of a model on benchmarks",
    "adapt": "train on a benchmark's own questions, answers unseen, and print scores before and after",
    "rephrase": "rephrase questions with a model, for co_rewarding_1",
    "status": "show how a live, queued or ended run or sweep stands",
    "compare": "print a table of arms by benchmarks, with intervals, differences and costs",
    "report": "write one HTML page about runs",
    "export": "write a checkpoint as a Hugging Face model",
    "doctor": "check an installation on these devices",
}
# Their result is a run folder, so they succeed even if nobody is left to read their last lines.
TRAINING_COMMANDS = ("train", "demo", "adapt")
_ANY_TEXT = "dcrl-any-text"


class Parser(argparse.ArgumentParser):
    """Reports bad arguments as an `InputError`."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def parse_all(self, argv: Sequence[str]) -> argparse.Namespace:
        """Names every unknown flag, but not its value, which may be a secret."""
        if "--method" in self._option_string_actions:
            from openrlhf_dcrl.config.own_flags import add_own_flags

            add_own_flags(self, argv)
        args, unknown = self.parse_known_args(argv)
        if unknown:
            flags = [word for word in unknown if word.startswith("--")] or unknown[:1]
            self.error(". ".join(self._not_supported(flag.partition("=")[0]) for flag in flags))
        return args

    def _not_supported(self, flag: str) -> str:
        close = difflib.get_close_matches(flag, self._option_string_actions, n=1, cutoff=0.8)
        return f"{flag} is not supported by this command" + (f"; the closest is {close[0]}" if close else "")


def dispatch(argv: Sequence[str]) -> int:
    parser = Parser(prog="dcrl", description="Train language models to reason without labels.", allow_abbrev=False)
    parser.suggest_on_error = True
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if argv and argv[0] == name:
            module = importlib.import_module(f"openrlhf_dcrl.cli.{name}")
            module.add_arguments(subparser)
            args = subparser.parse_all(argv[1:])
            if name in TRAINING_COMMANDS and not getattr(args, "dry_run", False):
                make_best_effort("stdout")
            return module.run(args) or 0
    parser.parse_args(argv)
    return 0


def _bytes_or_escapes(error: UnicodeError) -> tuple[str | bytes, int]:
    """A file name that the locale could not decode is printed as the bytes that it was."""
    assert isinstance(error, UnicodeEncodeError)
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.backslashreplace_errors(error)


def print_any_text() -> None:
    """The C locale means ASCII, which cannot hold our tables or users' text. Other encodings escape what they lack."""
    codecs.register_error(_ANY_TEXT, _bytes_or_escapes)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = "utf-8" if codecs.lookup(stream.encoding).name == "ascii" else stream.encoding
            stream.reconfigure(encoding=encoding, errors=_ANY_TEXT)
    make_best_effort("stderr")


def leave_the_c_locale() -> None:
    """Start again in UTF-8 mode, for the sake of flags, file names, libraries' files and every child process."""
    if codecs.lookup(sys.getfilesystemencoding()).name == "ascii" and os.environ.get("PYTHONUTF8") != "1":
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {"PYTHONUTF8": "1"})


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        leave_the_c_locale()
    print_any_text()
    try:
        return dispatch(sys.argv[1:] if argv is None else argv)
    except DcrlError as error:
        print(f"dcrl: {error}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        print("dcrl: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader has gone (`| head`); keep the interpreter's last flush from complaining.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141

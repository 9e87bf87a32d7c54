"""The arguments, and how errors and warnings reach the user."""

import argparse
import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mfbo import __version__
from mfbo.campaign.store import CampaignFileError
from mfbo.cli import commands, demo
from mfbo.cli.commands import Reply

MISTAKE, BAD_FILE, INTERRUPTED = 2, 5, 130
EXIT_CODES = """exit codes:
  0  done
  2  a mistake in the arguments or in an input file; nothing was changed
  3  ask: the campaign is finished
  4  ask: nothing to run until a pending trial is told
  5  the campaign file is missing, damaged, too new, locked or for another problem"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "mfbo",
        description="Multi-fidelity Bayesian optimisation for solvers that run outside Python.",
        epilog=EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[[argparse.Namespace], Reply], campaign: bool = True) -> Callable[..., Any]:
        sub = choices.add_parser(run.__name__, help=run.__doc__, description=run.__doc__, allow_abbrev=False)
        sub.set_defaults(run=run)
        sub._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)  # so that -1e-3 is a value
        sub.add_argument("--json", action="store_true", help="print JSON")
        if campaign:
            sub.add_argument("campaign", type=Path, help="the campaign's SQLite file")
        return sub.add_argument

    option = command(demo.demo, campaign=False)
    option("problem", nargs="?", default="mesh", choices=demo.BUDGETS)
    option("--seed", type=int, default=0)
    option = command(commands.init, campaign=False)
    option("problem", type=Path, help="a TOML file")
    option("campaign", type=Path, nargs="?", help="by default the same name, ending in .db")
    option("--encoding", help="of the files, if it is neither UTF-8, UTF-16 nor Windows-1252")
    command(commands.ask)("-n", type=int, default=1, help="how many trials")
    option = command(commands.tell)
    option("trial", type=int, help="the id that ask printed")
    option("values", nargs="*", metavar="VALUE", help="a number, or NAME=NUMBER for each output; a history as 1,2,3")
    option("--failed", metavar="REASON", help="the run gave no result")
    option("--cost", type=float, help="the measured cost")
    command(commands.status)
    option = command(commands.add)
    option("runs", type=Path, help="a CSV file with a column per variable and output, and one for the level")
    option("--level", help="of all rows, if the file has no such column")
    option("--charge", action="store_true", help="take the runs' costs from the budget")
    option("--encoding", help="if it is neither UTF-8, UTF-16 nor Windows-1252")
    option("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, if the file leaves it open")
    command(commands.export)("output", type=Path, nargs="?", help="by default the standard output")
    command(commands.budget)("amount", type=float)
    option = command(commands.plot)
    option("kind", nargs="?", default="progress", choices=["progress", "cross-validation", "slices", "histories"])
    option("-o", "--output", type=Path, help="an image file; by default KIND.png")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *where: print(f"mfbo: warning: {message}", file=sys.stderr)
            reply = arguments.run(arguments)
    except (ValueError, OSError, ImportError) as error:
        text = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print(f"mfbo: {text}", file=sys.stderr)
        if arguments.json:
            print(json.dumps({"error": text}))
        return BAD_FILE if isinstance(error, CampaignFileError) else MISTAKE
    except KeyboardInterrupt:
        return INTERRUPTED
    _show(json.dumps(reply.data) if arguments.json else reply.text)
    return reply.code


def _show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), end="\n" if text else "", flush=True)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

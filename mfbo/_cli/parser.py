"""The commands and their arguments."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mfbo._cli import amending, campaigns, check, demo, exchange, predicting, run
from mfbo._cli.replies import Reply
from mfbo._version import __version__

EPILOG = """to start: mfbo example beam, then mfbo run beam/beam.toml

exit codes:
  0    done
  2    a mistake in the arguments or in an input file; nothing was changed
  3    ask: the campaign is finished
  4    ask: nothing to run until a pending trial is told
  5    the campaign file is missing, damaged, too new, locked or for another problem or solver
  6    run, check: the solver never succeeded or cannot be read, or the machine or cluster is at fault
  130  interrupted"""
NEGATIVE = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)
Option = Callable[..., Any]


class Parser:
    def __init__(self) -> None:
        self._main = argparse.ArgumentParser(
            "mfbo",
            description="Find the best design of a slow solver, with the help of its cheaper and rougher runs.",
            epilog=EPILOG,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        self._main.add_argument("--version", action="version", version=__version__)
        self._commands = self._main.add_subparsers(required=True, metavar="COMMAND")
        for add in (self._for_solvers, self._by_hand, self._for_amending, self._for_analysis):
            add()

    def parse(self, words: Sequence[str]) -> argparse.Namespace:
        """Options may stand anywhere. A space keeps argparse from taking a value such as -1e-3 for one."""
        words = [f" {word}" if NEGATIVE.match(word) else word for word in words]
        at = next((k for k, word in enumerate(words) if word in self._commands.choices), None)
        if at is None or not (at == 0 or words[0].startswith("-")) or {"-h", "--help", "--version"} & set(words[:at]):
            return self._main.parse_args(words)
        return self._commands.choices[words[at]].parse_intermixed_args([*words[:at], *words[at + 1 :]])

    def _command(self, function: Callable[[argparse.Namespace], Reply], campaign: bool = True) -> Option:
        text = function.__doc__
        sub = self._commands.add_parser(function.__name__, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(run=function)
        sub.add_argument("--json", action="store_true", help="print JSON")
        if campaign:
            sub.add_argument("campaign", type=Path, help="the campaign's file, such as wing.db")
        return sub.add_argument

    def _with_problem(self, function: Callable[[argparse.Namespace], Reply]) -> Option:
        option = self._command(function, campaign=False)
        option("problem", type=Path, help="a TOML file")
        option("campaign", type=Path, nargs="?", help="by default the same name, ending in .db")
        _dialect(option)
        return option

    def _for_solvers(self) -> None:
        self._command(run.example, campaign=False)("folder", type=Path)
        option = self._command(check.check, campaign=False)
        option("problem", type=Path, help="a TOML file")
        option("--level", help="by default the cheapest")
        option("--design", action="append", metavar="NAME=VALUE", help="by default the middle of its range")
        option("--local", action="store_true", help="run it on this machine, even if the file has a [queue]")
        _dialect(option)
        option = self._with_problem(run.run)
        option("--workers", type=int, metavar="N", help="how many runs to make at once")
        option("--scheduler", metavar="ADDRESS", help="of a Dask cluster that shares this file system")
        self._with_problem(run.reread)("--dry-run", action="store_true", help="only say what would change")
        _all_outputs(self._command(campaigns.status))
        option = self._command(exchange.report)
        option("-o", "--output", type=Path, help="by default the campaign's name, ending in .html")
        option("--title")
        _all_outputs(option)

    def _by_hand(self) -> None:
        self._with_problem(campaigns.init)
        self._command(campaigns.ask)("-n", type=int, default=1, help="how many trials")
        _result(self._command(amending.tell))
        option = self._command(exchange.add)
        option("runs", type=Path, help="a table with a column per variable and output, and one for the level")
        option("--level", help="of all rows, if the file has no such column")
        option("--charge", action="store_true", help="take the runs' costs from the budget")
        option("--extra", action="store_true", help="keep the other columns, as extra outputs")
        _dialect(option)
        self._command(exchange.export)("output", type=Path, nargs="?", help="by default the standard output")

    def _for_amending(self) -> None:
        self._command(campaigns.budget)("amount", type=float)
        _result(self._command(amending.correct))
        self._command(amending.remove)("trials", type=int, nargs="+", metavar="ID")
        option = self._command(amending.retry)
        option("trials", type=int, nargs="*", metavar="ID")
        option("--all", dest="reason", action="store_const", const="", help="all failed runs")
        option("--reason", metavar="TEXT", help="all failed runs whose reason has this text")
        option = self._with_problem(campaigns.revise)
        option("--keep-runs", action="store_true", help="the runs still hold under the solver's new values or template")
        option("--set-aside", action="store_true", help="they do not: take them out, and refund them")
        self._command(amending.amendments)

    def _for_analysis(self) -> None:
        option = self._command(predicting.fit, campaign=False)
        option("tables", type=Path, nargs="+", help="one per level, the most accurate last; or one with a level column")
        option("--target", metavar="NAME", help="the column to predict; by default the last")
        option("--inputs", type=_names, metavar="A,B", help="by default all other columns that are no labels")
        option("--histories", metavar="COLUMN", help="it names each run's own file, in which --target is a column")
        option("--final-time", type=float, metavar="T", help="of the histories; by default their converged values")
        option("--ignore", type=_names, metavar="A,B", help="columns that are no inputs, such as other outputs")
        option("--levels", type=_names, metavar="A,B", help="their names, from least to most accurate")
        option("-o", "--output", type=Path, help="the surrogate's file, ending in .json")
        _dialect(option)
        option = self._command(predicting.predict, campaign=False)
        option("model", type=Path, help="a campaign, or a surrogate from `mfbo fit`")
        option("designs", nargs="+", help="a table with a column per variable, or one design as NAME=VALUE words")
        option("--of", action="append", metavar="OUTPUT", help="any recorded number; by default those of the problem")
        option("--level", help="by default the most accurate")
        option("--probability", type=float, default=0.95, help="that a run falls within its interval; by default 0.95")
        option("-o", "--output", type=Path, help="by default the standard output")
        _dialect(option)
        option = self._command(exchange.plot)
        option("kind", nargs="?", default="progress", choices=exchange.PLOTS)
        option("--of", metavar="OUTPUT", help="by default the first objective")
        option("-o", "--output", type=Path, help="an image file; by default KIND.png")
        option = self._command(demo.demo, campaign=False)
        option("problem", nargs="?", default="mesh", choices=demo.BUDGETS)
        option("--seed", type=int, default=0, help="the first seed")
        option("--seeds", type=int, help=f"how many seeds in a row; by default {demo.DUCT_SEEDS} for duct, and else 1")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _all_outputs(option: Option) -> None:
    option("--all-outputs", action="store_true", help="also show the numbers that the solver printed unasked")


def _dialect(option: Option) -> None:
    option("--encoding", help="of the files, if it is neither UTF-8, UTF-16 nor Windows-1252")
    option("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, if a table leaves it open")
    option("--sheet", help="a workbook's sheet, or a piece of the title of one of a text file's tables")


def _result(option: Option) -> None:
    option("trial", type=int, help="the id that ask printed")
    option("values", nargs="*", metavar="VALUE", help="a number, or NAME=NUMBER for each output; a history as 1,2,3")
    option("--failed", metavar="REASON", type=str.lstrip, help="the run gave no result")
    option("--cost", type=float, help="the measured cost")
    option("--design", action="append", metavar="NAME=VALUE", help="a variable that was really run at another value")

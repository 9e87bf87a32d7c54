"""What a table says of how its runs ended."""

from collections.abc import Iterable
from typing import Literal

from mfbo.tables._numbers import is_blank
from mfbo.tables._sheet import Sheet
from mfbo.tables._text import fold

Verdict = Literal["done", "failed", "pending"]
_WORDS: dict[Verdict, str] = {
    "done": "done ok okay success successful succeeded converged complete completed finished pass passed good valid",
    "failed": "failed fail failure diverged divergence error crashed crash timeout timed_out aborted killed bad "
    "invalid not_converged unconverged non_converged did_not_converge no_convergence not_ok nok",
    "pending": "pending running queued waiting todo to_do planned submitted started in_progress not_run skipped "
    "cancelled canceled abandoned",
}
WORDS: dict[str, Verdict] = {word: verdict for verdict, words in _WORDS.items() for word in words.split()}
YES, NO = ("1", "true", "yes", "y", "x"), ("0", "false", "no", "n")
FLAGS = {"converged": True, "success": True, "ok": True, "valid": True, "failed": False, "diverged": False}
"""Columns of yes and no, and whether a yes is good."""
CODES = ("exit_code", "return_code", "returncode", "exit_status")
OTHER_NAMES = ("state", "result", "outcome", "run_status", "trial_status", "solver_status", "convergence")


def is_failure(cell: str) -> bool:
    """Whether an output's cell says that there is no value."""
    return is_blank(cell) or WORDS.get(fold(cell)) == "failed"


class Status:
    """The columns of a sheet that say how runs ended. `name` is the usual one, and `taken` are inputs and outputs.

    Where one column is known to be the `only` verdict, one such as `converged` is a solver's output like any other.
    """

    def __init__(self, sheet: Sheet, name: str, taken: list[str], only: int | None = None) -> None:
        def among(names: Iterable[str]) -> dict[str, int]:
            if only is not None:
                return {}
            free = [each for each in names if fold(each) not in map(fold, taken)]
            return {each: at for each in free if (at := sheet.column(each, taken)) is not None}

        self._words = among([name]) if only is None else {name: only}
        for other, at in among(OTHER_NAMES).items():  # such a column may as well be about something else
            if any(fold(cells[at]) in WORDS for _, cells in sheet.rows):
                self._words[other] = at
        self._flags, self._codes = among(FLAGS), among(CODES)
        self.columns = {*self._words.values(), *self._flags.values(), *self._codes.values()}

    def of(self, cells: list[str]) -> tuple[Verdict | None, str]:
        """A row's verdict, if it has one, and the words that it rests on."""
        verdicts: dict[Verdict, str] = {}
        for name, at in self._words.items():
            if cells[at] and fold(cells[at]) not in WORDS:
                raise ValueError(f"the {name} {cells[at][:40]!r} is not known. Write done, failed or pending.")
            if cells[at]:
                verdicts[WORDS[fold(cells[at])]] = cells[at]
        for name, at in self._flags.items():
            if cells[at] and fold(cells[at]) not in YES + NO:
                raise ValueError(f"{name} is {cells[at][:40]!r}. Write yes or no.")
            if cells[at]:
                verdicts["done" if (fold(cells[at]) in YES) == FLAGS[name] else "failed"] = f"{name} is {cells[at]}"
        for name, at in self._codes.items():
            if cells[at] not in ("", "0", "0.0"):
                verdicts["failed"] = f"{name} is {cells[at]}"
        order: tuple[Verdict, ...] = ("pending", "failed", "done")
        return next(((each, verdicts[each]) for each in order if each in verdicts), (None, ""))

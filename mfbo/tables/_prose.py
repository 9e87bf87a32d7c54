"""The lines of text that people and programs write around their tables."""

import re

from mfbo.tables._numbers import is_blank, looks_numeric

KEY_AND_VALUE = re.compile(r"[^\W\d][\w.\-/]*( [\w.\-/]+){0,4}( ?[(\[][^()\[\]]*[)\]])?\s*(:(\s|$)|=)")
NUMBERED = re.compile(r"(?i)(step|time|zone|case|run|block|frame|iteration|increment|set|mode) +[-+.\de]+$")
SUMMARY = re.compile(r"(?i)(totals?|sum|mean|average|avg|median|std|stdev|min|minimum|max|maximum)\b(?![-.])")
INTERRUPTION = re.compile(r"(?i)\b(restart(ing|ed)?|resum(ing|ed)|continu(ing|ed)|warning)\b")
ENDING = re.compile(
    r"(?i)\b(end|ended|eof|done|finished|completed?|converged|terminated|termination|elapsed|iterations|rows|written"
    r"|generated|exported)\b"
)
BREAKDOWN = re.compile(r"(?i:\b(diverged|diverging|divergence detected|aborted|aborting|fatal|killed)\b)|^\W*ERROR\b")
DAYS_AND_MONTHS = re.compile(r"\b(Mon|Tue|Wed|Thu|Fri|Sat|Sun|Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)\b")
NUMBERED_PART = re.compile(
    r"(?i)\b(patch|set|zone|part|body|surface|boundary|region|group|probe|node|element|mode|case|design) +#?(\d+)\b"
)
LONE_NUMBER = re.compile(r"(?<![\w.+-])[-+]?\.?\d[\d.:/+\-eEdDT]*")


def is_statement(text: str) -> bool:
    """Such as `Mach = 0.3`, `Length unit: m` or `Step 2`, which is neither a header nor a row."""
    return bool(KEY_AND_VALUE.match(text) or NUMBERED.match(text))


def is_remark(text: str) -> bool:
    """Whether a line only says that a program went on, or came to its end."""
    return bool(INTERRUPTION.search(text) or ENDING.search(text))


def is_word(cell: str) -> bool:
    """Whether a cell is text, and not a number that is missing, mistyped, or too long for its field."""
    mistyped = re.match(r"\W*\d|\w[.,]\d|\*+$", cell)
    return not (mistyped or looks_numeric(cell) or is_blank(cell) or says_failure(cell))


def says_failure(cell: str) -> bool:
    """Whether a cell stands for the number that a run did not give. `error` is more often a column's name."""
    return bool(re.fullmatch(r"(?i)fail(ed)?|diverged|crash(ed)?|time(d.)?out|aborted|killed|not.converged", cell))


def without_numbers(text: str) -> str:
    """What stays of a title from one time step or restart to the next. The digit of SET1 or of `patch 2` stays too."""
    named = NUMBERED_PART.sub(r"\1\2", text)
    masked = LONE_NUMBER.sub("#", DAYS_AND_MONTHS.sub("#", named))
    return " ".join(masked.split())

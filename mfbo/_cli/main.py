"""The entry point, and how errors and warnings reach the user."""

import json
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor

from mfbo._campaign.errors import CampaignFileError, RunsFailedError
from mfbo._cli.parser import Parser
from mfbo._cli.replies import BAD_FILE, INTERRUPTED, MISTAKE, RUNS_FAILED
from mfbo._solver.errors import MachineError

SHELL_TERMS = (
    (r"\b(tell|add|correct)\(\)", r"`mfbo \1`"),
    (r"\bretry\(\)", "`mfbo retry CAMPAIGN --all`"),
    (r"\bfail\(\)", "--failed"),
    (r"`[xy]`: ", ""),
    (r"`y` lacks", "The result lacks"),
    (r"give '(.*)' as None", r"give \1= with no value"),
    (r"leave it out or give None", "leave it out"),
    (r"`n` must", "-n must"),
    (r"`(cost|workers|probability|level)` must", r"--\1 must"),
    (r"Use Campaign\.load\(.*", "Only Python can ask it for runs."),
    (r"Surrogate\.save", "`mfbo fit`"),
    (r"Give \{name: \(lower, upper\)\}.*", "Give `min`, `max` or both, with `min` below `max`."),
    (r"noisy=True", "noisy = true"),
    (r"must be True or False", "must be true or false"),
    (r" or a function \(train_X, train_Y\)", ""),
    (r", or None\b", ""),
)
"""The library's messages speak Python. These put them in the terms of the commands and the problem file."""


def in_shell_terms(message: object) -> str:
    text = str(message)
    for pattern, replacement in SHELL_TERMS:
        text = re.sub(pattern, replacement, text)
    return text


def _check_campaign(arguments: Namespace) -> None:
    path = getattr(arguments, "campaign", None)
    if path is not None and path.suffix.lower() == ".toml" and arguments.run.__name__ != "revise":
        campaign = path.with_suffix(".db")
        remedy = f"Give {campaign}." if campaign.exists() else f"`mfbo init {path}` creates {campaign}."
        raise CampaignFileError(f"{path} is a problem file, and no campaign file. {remedy}")


def main(argv: Sequence[str] | None = None) -> int:
    arguments, told = Parser().parse(sys.argv[1:] if argv is None else argv), set[str]()

    def warn(message: object, *where: object) -> None:
        if str(message) not in told:
            told.add(str(message))
            print(f"mfbo: warning: {in_shell_terms(message)}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = warn  # type: ignore[assignment]
            _check_campaign(arguments)
            reply = arguments.run(arguments)
    except (ValueError, OSError, ImportError, RunsFailedError, MachineError, BrokenExecutor) as error:
        text = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print(f"mfbo: {in_shell_terms(text)}", file=sys.stderr)
        if arguments.json:
            print(json.dumps({"error": in_shell_terms(text)}))
        return (
            BAD_FILE
            if isinstance(error, CampaignFileError)
            else RUNS_FAILED
            if isinstance(error, RuntimeError)
            else MISTAKE
        )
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

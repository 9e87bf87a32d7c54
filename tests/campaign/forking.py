"""Processes that start in milliseconds, from a fork server that has imported what they need."""

import contextlib
import gc
import multiprocessing.forkserver
import os
import pkgutil
import sys
from pathlib import Path

from mfbo._cli.main import main
from tests.campaign.waiting import until

PRELOADED = [__name__, "mfbo._solver.driver", "mfbo._strategies.chooser", "tests.campaign.test_store"]


def fork(target, *arguments):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    with contextlib.chdir(Path(__file__).parents[2]):  # where the server finds `tests`
        multiprocessing.forkserver.ensure_running()
    process = context.Process(target=_call, args=(target, *arguments))
    process.start()
    return process


def _call(target, *arguments):
    gc.freeze()  # a collection would copy all of the server's memory
    target(*arguments)


class Command:
    """An `mfbo` command in a session of its own, which writes to `log`. `constants` are set in it, by their paths."""

    def __init__(self, words, log, constants):
        Path(log).touch()
        self._process = fork(_run_command, words, log, dict(os.environ), constants)
        self.pid = self._process.pid
        with contextlib.suppress(ProcessLookupError):
            until(lambda: os.getsid(self.pid) == self.pid)

    def send_signal(self, number):
        os.kill(self.pid, number)

    def kill(self):
        self._process.kill()

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        return self._process.exitcode


def _run_command(words, log, environment, constants):
    os.setsid()
    os.environ.clear()
    os.environ.update(environment)
    with open(log, "ab") as file:
        os.dup2(file.fileno(), sys.stdout.fileno())
        os.dup2(file.fileno(), sys.stderr.fileno())
    for path, value in constants.items():
        module, name = path.rsplit(".", 1)
        assert hasattr(pkgutil.resolve_name(module), name)
        setattr(pkgutil.resolve_name(module), name, value)
    sys.exit(main(words))

"""A real Slurm of one node on the loopback address, for tests and benchmarks. All its state lies in one folder.

It needs Debian's slurmctld, slurmd, slurm-client and munge, and root. `python -m tools.local_slurm` keeps one running
until Ctrl-C, and prints the variable that leads to it.
"""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")
CONFIGURATION = """ClusterName=local
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket
SlurmUser=root
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
ReturnToService=1
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=main Nodes=localhost Default=YES State=UP PriorityTier=1
PartitionName=urgent Nodes=localhost State=UP PriorityTier=2
"""


def is_available() -> bool:
    return all(map(shutil.which, PROGRAMS)) and os.geteuid() == 0


def _free_ports() -> list[int]:
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        return [first.getsockname()[1], second.getsockname()[1]]


def _until(words: list[str], expected: str, env: dict[str, str]) -> None:
    deadline = time.monotonic() + 60
    while subprocess.run(words, env=env, capture_output=True, text=True).stdout.split()[:1] != expected.split():
        if time.monotonic() > deadline:
            raise TimeoutError(f"{' '.join(words)} never printed {expected!r}")
        time.sleep(0.1)


@contextmanager
def local_slurm() -> Iterator[str]:
    """Yields the value for `SLURM_CONF`."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        path = folder / "slurm.conf"
        path.write_text(
            CONFIGURATION.format(host=socket.gethostname().split(".")[0], ports=_free_ports(), folder=folder)
        )
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(1024))
        env = os.environ | {"SLURM_CONF": str(path)}

        def start(*words: str) -> None:
            log = stack.enter_context((folder / f"{words[0]}.log").open("wb"))
            daemon = stack.enter_context(
                subprocess.Popen(words, env=env, stdout=log, stderr=log, start_new_session=True)
            )
            stack.callback(daemon.terminate)

        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        _until(["ls", f"{folder}/munge.pid"], f"{folder}/munge.pid", env)
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "localhost")
        _until(["sinfo", "--noheader", "--format=%t"], "idle", env)
        try:
            yield str(path)
        finally:
            subprocess.run(["scancel", "--me"], env=env)
            _until(["squeue", "--noheader"], "", env)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt), local_slurm() as configuration:
        print(f"export SLURM_CONF={configuration}", flush=True)
        while True:
            time.sleep(60)

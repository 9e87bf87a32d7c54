"""Writing a run's log, and reading parts of it. It needs only the standard library."""

import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO

CHUNK = 2**20
"""At least what a pipe holds."""
NO_ROOM = re.compile(rb"No space left on device|Disk quota exceeded|not enough space on the disk")
BROKEN = re.compile(rb"Stale (?:NFS )?file handle|Input/output error")


class Log:
    """Copies what commands print to a file. A solver that wrote there itself would not say that a write had failed.

    Attributes:
        no_room: Why something was not written, by this object or according to the solver.
        broken: A printed complaint of the file system, which explains a failure but does not make one.
    """

    def __init__(self, path: Path) -> None:
        self._file = path.open("ab", buffering=0)
        self._writing = threading.Lock()
        self._path, self._start = path, self._file.tell()
        self._earlier = self._before_start()
        self.no_room: str | None = None
        self.broken: str | None = None

    def follow(self, pipe: IO[bytes]) -> threading.Thread:
        """Copy from an unbuffered pipe until it closes."""
        thread = threading.Thread(target=self._copy, args=(pipe,), daemon=True)
        thread.start()
        return thread

    def catch_up(self, thread: threading.Thread) -> None:
        """Wait for what a command printed before it ended. A process that it left behind may keep the pipe open."""
        for _ in range(2):  # one chunk may be on its way to the disk, and one in the pipe
            thread.join(0.5)
            with self._writing:
                pass

    def _copy(self, pipe: IO[bytes]) -> None:
        recent = b""
        while chunk := pipe.read(CHUNK):
            with self._writing:
                recent = recent[-64:] + chunk
                if found := NO_ROOM.search(recent):
                    self.no_room = f"the solver printed {found[0].decode()!r}"
                if found := BROKEN.search(recent):
                    self.broken = f"the solver printed {found[0].decode()!r}"
                try:
                    while chunk:
                        chunk = chunk[self._file.write(chunk) :]
                except OSError as error:
                    self.no_room = f"its log could not be written ({error.strerror})"

    def _before_start(self) -> bytes:
        with self._path.open("rb") as file:
            first = file.seek(max(0, self._start - 4096))
            return file.read(self._start - first)

    def close(self) -> tuple[int, int]:
        """The first and last byte of this run's part. A solver may have written to the file itself, or replaced it."""
        with self._writing:
            self._file.close()  # a network mount reports a failed write only now
            self._file = self._path.open("ab", buffering=0)  # for processes that were left behind
            return (self._start if self._before_start() == self._earlier else 0), self._file.tell()


def _text(raw: bytes) -> str:
    """Without a terminal's colours, and with a line for each state of a line that was overwritten."""
    text = raw.decode("utf-8", "replace").replace("\r", "\n")
    return re.sub(r"\x1b\[[0-9;]*m", "", text)


def tail(path: Path, most: int, start: int = 0, end: int | None = None) -> str:
    """The whole lines among the last `most` bytes from `start` to `end`."""
    with path.open("rb") as file:
        end = path.stat().st_size if end is None else end
        first = file.seek(max(start, end - most))
        text = _text(file.read(max(0, end - first)))
    return text.partition("\n")[2] if first > start else text


def pieces(path: Path, most: int, start: int, end: int) -> Iterator[str]:
    """All from `start` to `end`, as whole lines of at most `most` bytes. Each piece overlaps the one before."""
    for last in range(end, start, -(most * 9 // 10)):
        text = tail(path, most, start, last)
        yield text if last == end else text.rpartition("\n")[0]


def last_lines(path: Path) -> str:
    return "\n".join(tail(path, 2000).splitlines()[-5:]) if path.is_file() else ""

"""Getting a run's folder ready. A driver that dies at any step here leaves what the next one can start from."""

import glob
import shutil
from itertools import count
from pathlib import Path
from typing import Any

from mfbo._solver import disk, placeholders
from mfbo._solver.attempt import RECORDS
from mfbo._solver.settings import RunSpec

LARGEST_SAVED = 256 * 2**20
"""The bytes up to which a design's folder is saved before a further stage changes it."""


def set_aside(folder: Path) -> None:
    """What an earlier attempt has left must not be read as this one's result, and is not ours to delete."""
    if folder.exists():
        folder.rename(next(old for k in count(1) if not (old := folder.with_name(f"{folder.name}.old{k}")).exists()))


def saved_state(folder: Path, stage: str) -> Path:
    return folder.parent / RECORDS / f"{folder.name}-{stage}"


def save_or_restore(folder: Path, stage: str) -> None:
    """Let every attempt at a stage start from the same state, and never from one that another left half written."""
    saved = saved_state(folder, stage)
    if saved.is_dir():
        set_aside(folder)
        _copy_folder(saved, folder)
        return
    forget_states(folder)
    if sum(stamp[0] for stamp in disk.stamps_in(folder).values()) <= LARGEST_SAVED:
        draft = saved_state(folder, "draft")
        _copy_folder(folder, draft)
        draft.rename(saved)


def forget_states(folder: Path) -> None:
    draft = saved_state(folder, "draft")
    if draft.exists():
        shutil.rmtree(draft)
    for saved in list((folder.parent / RECORDS).glob(f"{glob.escape(folder.name)}-*")):
        shutil.rmtree(saved.rename(draft))  # so that half a state never has a whole one's name


def _copy_folder(source: Path, target: Path) -> None:
    def copy(source: str, target: str) -> None:
        if Path(source).is_file():  # and no pipe or socket
            shutil.copy2(source, target)

    shutil.copytree(source, target, symlinks=True, copy_function=copy)


def fill(folder: Path, spec: RunSpec, values: dict[str, Any]) -> None:
    """Copy the template. In a folder that a design keeps, only the files with placeholders are written again."""
    folder.mkdir(parents=True, exist_ok=True)
    for place, source in spec.template_files().items():
        target = folder / place
        if source.is_symlink() and not source.is_file():  # such as a shared mesh, which is not copied
            if not target.is_symlink():
                target.symlink_to(source.resolve(), target_is_directory=True)
        elif source.is_dir():
            target.mkdir(exist_ok=True)
        else:
            content = placeholders.template_text(source)
            filled = None if content is None else placeholders.filled_file(content, values)
            if filled is not None and filled != content:
                target.write_bytes(filled)
            elif not target.exists():
                shutil.copyfile(source, target)
            target.chmod(source.stat().st_mode | 0o200)

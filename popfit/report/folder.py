"""The output folder: checked before the computing, replaced whole or not at all, and safe for the user's files."""

from __future__ import annotations

import errno
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from popfit.errors import ComputationError, InputError, Place
from popfit.report import filesystem, manifest, replacement

ALWAYS_WRITTEN = ("result.json", "run.json")
STAGING_SECONDS = 600.0  # far longer than a live process takes to write its files
RENAMING_SECONDS = 2.0  # and than it takes to put them in place
_NAME_BYTES = 255


def check_writable(folder: Path) -> None:
    """Refuse now a folder that `write_folder` would fail on after the computing."""
    place = Place(str(folder))
    recover(folder)
    try:
        target = _resolved(folder)
        if any(len(os.fsencode(part)) > _NAME_BYTES for part in target.parts):
            raise OSError(errno.ENAMETOOLONG, os.strerror(errno.ENAMETOOLONG))
        with _exclusive(target):
            nearest = next(path for path in (target, *target.parents) if os.path.lexists(path))
            if not nearest.is_dir():
                raise InputError(f"{nearest} is not a folder", "Move it away, or choose another --out.", place)
            filesystem.try_writing(nearest)
            replacement.require_closed(target)
            ours = manifest.read(target) or {}
            for name in ALWAYS_WRITTEN:
                if name not in ours and os.path.lexists(target / name):
                    raise InputError(
                        f"The folder holds a {name} that popfit has no record of writing",
                        "Move that file away, or choose another --out.",
                        place,
                    )
    except OSError as error:
        raise InputError(f"The output folder cannot be written: {_cause(error)}", _remedy(error), place) from None


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace the result in `folder` by `files`.

    The user's own files stay. One that is in the way, and one of popfit's that was edited, is renamed NAME.kept-1.EXT.
    """
    for name in files:
        if name in ("", "..", manifest.NAME) or Path(name).name != name:
            raise ValueError(f"{name!r} is not a name for a file in the output folder")
    try:
        try:
            _replace_alone(_resolved(folder), files)
        except FileNotFoundError:  # another run has just made a result of an outer folder, which is locked from now on
            _replace_alone(_resolved(folder), files)
    except OSError as error:
        cause = f"The result could not be written: {_cause(error)}"
        raise ComputationError(cause, _remedy(error), Place(str(folder))) from None


def _replace_alone(target: Path, files: Mapping[str, bytes]) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with _exclusive(target) as alone:
        _settle_abandoned(target, alone)
        manifest.read(target)  # refuses a newer format before anything changes
        replacement.replace(target, files)


def recover(folder: Path) -> None:
    """Finish or roll back a replacement that was interrupted."""
    try:
        target = _resolved(folder)
        if replacement.unfinished(target):
            with _exclusive(target) as alone:
                _settle_abandoned(target, alone)
    except OSError as error:
        cause = f"An interrupted write of this folder could not be put right: {_cause(error)}"
        raise InputError(cause, _remedy(error), Place(str(folder))) from None


def checkpoint_path(folder: Path) -> Path:
    """Beside the folder, unless it is a mount point or its parent cannot be written."""
    target = _resolved(folder)
    if replacement.has_usable_parent(target):
        return target.with_name(f"{target.name}.checkpoint")
    return target / ".popfit.checkpoint"


def _resolved(folder: Path) -> Path:
    """A link to a folder stays a link: what it points to is replaced."""
    return Path(os.path.realpath(folder))


@contextmanager
def _exclusive(target: Path) -> Iterator[bool]:
    """Keep other runs from replacing `target`, or a result that it lies in. Gives whether that could be done."""
    with ExitStack() as locks:
        for outer in reversed(target.parents[:-1]):
            if os.path.exists(outer / manifest.NAME):
                locks.enter_context(filesystem.locked(outer.parent))
        yield locks.enter_context(filesystem.locked(target.parent))  # the parent, since the folder itself moves


def _settle_abandoned(target: Path, alone: bool) -> None:
    for work in replacement.unfinished(target):
        with suppress(FileNotFoundError):
            if alone or _seems_abandoned(work):
                replacement.settle(work, target)


def _seems_abandoned(work: Path) -> bool:
    """Where there are no locks, age alone tells a dead writer from a live one."""
    if replacement.is_staging(work):
        return time.time() - work.stat().st_mtime > STAGING_SECONDS
    time.sleep(RENAMING_SECONDS)
    return work.exists()


def _cause(error: OSError) -> str:
    if filesystem.is_sharing_violation(error):
        return f"{Path(error.filename).name} is open in another program"
    return (error.strerror or str(error)).lower()


def _remedy(error: OSError) -> str:
    if filesystem.is_sharing_violation(error):
        return "Close it there, and run again with --resume, which keeps any finished work."
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "Free some space, or choose another --out."
    if error.errno in (errno.EACCES, errno.EPERM):
        return "Get permission to write there, or choose another --out."
    return "Choose another --out."

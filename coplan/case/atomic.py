"""Replace a folder or file at once or not at all."""

import os
import shutil
import uuid
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from coplan.errors import InputError


def check_destination(path: Path, kind: str, is_kind: Callable[[Path], bool]) -> None:
    """Refuse a path that cannot be written, or that holds anything but an empty folder or a `kind`."""
    if path.exists() and not (path.is_dir() and (is_kind(path) or not any(path.iterdir()))):
        raise InputError(f"{path}: exists and is not a coplan {kind}; choose a new or empty folder")
    if path.resolve() == Path.cwd().resolve():
        raise InputError(f"{path}: is the current folder, which cannot be replaced; name a folder inside it")
    parent = next(folder for folder in path.resolve().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"{path}: cannot be written, as {parent} is not a writable folder; choose another place")


@contextmanager
def replacing_folder(path: Path, owned: Collection[str]) -> Iterator[Path]:
    """Give an empty folder that takes the place of `path` if the block ends well.

    Entries of the old folder that are not named in `owned` are the user's, and are carried over.
    """
    path = path.resolve()
    with _beside(path) as scratch:
        fresh, old = scratch / "new", scratch / "old"
        fresh.mkdir()
        yield fresh
        if path.exists():
            for entry in path.iterdir():
                if entry.name not in owned:
                    _carry(entry, fresh / entry.name)
            path.rename(old)
        try:
            fresh.rename(path)
        except BaseException:
            if old.exists():
                old.rename(path)
            raise


@contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """Give a path whose file takes the place of `path` if the block ends well."""
    with _beside(path.resolve()) as scratch:
        yield scratch / path.name
        (scratch / path.name).replace(path)


@contextmanager
def _beside(path: Path) -> Iterator[Path]:
    scratch = path.with_name(f".coplan-{uuid.uuid4().hex[:8]}")
    try:
        scratch.mkdir(parents=True)
        yield scratch
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error}); choose another place") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _carry(source: Path, target: Path) -> None:
    if source.is_dir() and not source.is_symlink():
        shutil.copytree(source, target, symlinks=True)
    else:
        shutil.copy2(source, target, follow_symlinks=False)

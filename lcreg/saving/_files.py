"""Writing a pickle atomically, and reading one with clear errors."""

from __future__ import annotations

import io
import os
import pickle
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from ._format import NewerFormatError
from ._plain import Unreadable

_PROTOCOL = 4  # fixed, so that a newer Python writes what an older one reads


def _adopts(draft: Path, path: Path) -> bool:
    """Give a draft the owner and mode of the file that it will replace. Say if that worked."""
    old, new = path.stat(), draft.stat()
    try:
        if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
            os.chown(draft, old.st_uid, old.st_gid)
    except OSError:
        return False
    shutil.copymode(path, draft)
    return old.st_nlink == 1


def write(value: Any, target: Any) -> None:
    """Pickle to an open binary file, a pipe, or a path, which is replaced whole or not at all.

    A file that cannot be replaced by its like, as another's or one with links, is overwritten
    once the pickle is complete.
    """
    if hasattr(target, "write"):
        pickle.dump(value, target, _PROTOCOL)
        return
    if os.path.exists(target) and not os.path.isfile(target):
        Path(target).write_bytes(pickle.dumps(value, _PROTOCOL))
        return
    path = Path(target).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {target}: its folder does not exist.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if path.exists() and not _adopts(draft, path):
                path.write_bytes(pickle.dumps(value, _PROTOCOL))
                return
            pickle.dump(value, file, _PROTOCOL)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class _Forgiving(pickle.Unpickler):
    """Skips the pandas pickles that format 1 has for a formula's constants, such as a Series."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] in ("pandas", "pyarrow", "numpy"):
            return Unreadable
        return super().find_class(module, name)


def read(source: Any) -> Any:
    """Unpickle from an open binary file or a path."""
    if not hasattr(source, "read"):
        with open(source, "rb") as file:
            return read(file)
    start = source.tell() if isinstance(source, io.IOBase) and source.seekable() else None
    try:
        return pickle.load(source)
    except (NewerFormatError, OSError, Warning):
        raise
    except Exception as error:  # what is no pickle can fail in any way
        if start is not None:
            source.seek(start)
            with suppress(Exception):
                return _Forgiving(source).load()
        raise ValueError(
            f"{getattr(source, 'name', 'The file')} is cut off, damaged or not a saved fit "
            f"({error}). Copy or save it again."
        ) from error

"""Writing a pickle atomically, and reading one with clear errors."""

from __future__ import annotations

import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import Any

_PROTOCOL = 4


def write(value: Any, target: Any) -> None:
    """Pickle to an open binary file, or to a path, which is replaced whole or not at all."""
    if hasattr(target, "write"):
        pickle.dump(value, target, _PROTOCOL)
        return
    path = Path(target).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {target}: its folder does not exist.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            pickle.dump(value, file, _PROTOCOL)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(source: Any) -> Any:
    """Unpickle from an open binary file or a path."""
    if not hasattr(source, "read"):
        with open(source, "rb") as file:
            return read(file)
    try:
        return pickle.load(source)
    except (pickle.UnpicklingError, EOFError, LookupError, UnicodeDecodeError) as error:
        raise ValueError(
            f"{getattr(source, 'name', 'The file')} is cut off, damaged or not a saved fit "
            f"({error}). Copy or save it again."
        ) from error

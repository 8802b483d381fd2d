"""Write a file whole, or not at all."""

import os
import shutil
import uuid
from pathlib import Path

from .arguments import File


def write_whole(path: File, content: bytes) -> None:
    """Write a file atomically, so that a failure leaves any earlier file untouched."""
    if hasattr(path, "write"):
        path.write(content)
        return
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)

"""The user's cache of built libraries."""

import atexit
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


def find(key: str) -> Path | None:
    path = _folder() / f"{key}.so"
    return path if path.is_file() else None


def store(key: str, content: bytes) -> Path:
    """Keep a library. Processes that race see it whole or not at all."""
    folder = _folder()
    descriptor, draft = tempfile.mkstemp(dir=folder)
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(descriptor)
        return Path(draft).replace(folder / f"{key}.so")
    finally:
        Path(draft).unlink(missing_ok=True)


def _folder() -> Path:
    import platformdirs

    folder = platformdirs.user_cache_path("merlin") / "builds"
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if folder.is_dir() and os.access(folder, os.W_OK) else _stopgap()


@cache
def _stopgap() -> Path:
    """For a home folder that cannot be written, as on some compute nodes."""
    folder = tempfile.mkdtemp(prefix="merlin-builds-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)

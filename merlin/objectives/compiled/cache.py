"""The user's cache of built libraries. A build is used again only while its inputs are the same."""

import atexit
import hashlib
import json
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import platformdirs

from merlin import files, system
from merlin.errors import MerlinError
from merlin.files import digest_of


class Build(NamedTuple):
    """A library, the other files that it was made from, and what the compiler said of its types."""

    library: Path
    inputs: list[Path]
    declarations: str


def find(key: str) -> Build | None:
    with suppress(OSError, ValueError, TypeError, AttributeError):
        name, inputs, declarations = json.loads((_folder() / f"{key}.json").read_bytes())
        library = _folder() / name
        unchanged = all(digest_of(Path(path)) == digest for path, digest in inputs.items())
        if unchanged and digest_of(library) == library.stem:
            return Build(library, list(map(Path, inputs)), declarations)
    return None


def remember(key: str, build: Build) -> None:
    inputs = {str(path): digest_of(path) for path in build.inputs}
    entry = json.dumps([build.library.name, inputs, build.declarations])
    with suppress(MerlinError):  # then the next session builds again
        files.write_atomically(_folder() / f"{key}.json", entry)


def store(content: bytes) -> Path:
    """Keep a library under its digest. Processes that race see it whole or not at all."""
    path = _folder() / f"{hashlib.sha256(content).hexdigest()}{system.LIBRARY_ENDING}"
    if digest_of(path) != path.stem:
        try:
            files.write_atomically(path, content)
        except MerlinError:  # Windows will not replace the copy that a rival has just loaded.
            if digest_of(path) != path.stem:
                raise
    return path


def _folder() -> Path:
    folder = platformdirs.user_cache_path("merlin") / "builds"
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if folder.is_dir() and os.access(folder, os.W_OK) else _temporary_folder()


@cache
def _temporary_folder() -> Path:
    """For a home folder that cannot be written, as on some compute nodes."""
    folder = tempfile.mkdtemp(prefix="merlin-builds-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)

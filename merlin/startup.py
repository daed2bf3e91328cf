"""The first imports of a process of our own: the `merlin` command, or a worker."""

import gc
from importlib import import_module
from types import ModuleType


def load(name: str) -> ModuleType:
    """Import a module that stays for good, so that searching it for garbage is time lost.

    The user's code must be loaded later, since only a collection closes the files it leaves open.
    """
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()

"""Holds rebuilds back, to see what an app answers meanwhile."""

import contextlib
import threading

import pytest

from nefertari.search import _runtime
from nefertari.search._rebuild import Rebuilder


@contextlib.contextmanager
def held_rebuilds():
    """Apps that start in the block build their indexes in the background, once it has ended."""
    released, fill = threading.Event(), Rebuilder.fill

    def fill_later(*arguments):
        released.wait(120)
        return fill(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_runtime, "_SMALL_TABLE", 0)
        patch.setattr(Rebuilder, "fill", fill_later)
        try:
            yield
        finally:
            released.set()

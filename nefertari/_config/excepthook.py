"""Under `pserve` and Pyramid's other commands, a set-up mistake is one line and no traceback.

The error itself is untouched, so code that builds the app can still catch it.
"""

import sys
import traceback
from types import TracebackType

from pyramid.exceptions import (
    ConfigurationConflictError,
    ConfigurationError,
    ConfigurationExecutionError,
)


def report_briefly() -> None:
    if not isinstance(sys.excepthook, _Hook):
        sys.excepthook = _Hook()


class _Hook:
    def __init__(self) -> None:
        self.previous = sys.excepthook

    def __call__(
        self, kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        cause = error.evalue if isinstance(error, ConfigurationExecutionError) else error
        if _explains_itself(cause) and _is_from_command(trace) and not sys.flags.dev_mode:
            print("Error:", *str(cause).split(), file=sys.stderr)
        else:
            self.previous(kind, error, trace)


def _explains_itself(error: BaseException) -> bool:
    # A conflict quotes the lines of code at fault, which one line cannot hold.
    is_conflict = isinstance(error, ConfigurationConflictError)
    return isinstance(error, ConfigurationError) and not is_conflict


def _is_from_command(trace: TracebackType | None) -> bool:
    packages = (frame.f_globals.get("__package__") for frame, _ in traceback.walk_tb(trace))
    return "pyramid.scripts" in packages

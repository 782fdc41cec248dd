"""Stops an app that includes nefertari-guards with one line that says what to use instead."""

import importlib.util
import sys
from typing import Any

from pyramid.exceptions import ConfigurationError


class _Refusal:
    """An import hook: the package would fail in its own code, differently on each engine."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> None:
        if name == "nefertari_guards.engine":
            raise ConfigurationError(
                "nefertari_guards works only with Nefertari 0.7: "
                "use nefertari.acl.DocumentACLMixin, which reads the same _acl field"
            )


def refuse_guards() -> None:
    """Make including the package an error. Where it is not installed, this changes nothing."""
    is_installed = "nefertari_guards" in sys.modules or importlib.util.find_spec("nefertari_guards")
    if is_installed and _Refusal not in sys.meta_path:
        sys.meta_path.insert(0, _Refusal)

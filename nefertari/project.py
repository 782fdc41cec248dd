"""Runs an app from the folder of its ini file, without installing it.

[app:main]
use = call:nefertari.project:main
nefertari.app = my_project:main
"""

import importlib
import re
import sys
from operator import attrgetter
from typing import Any

from pyramid.exceptions import ConfigurationError

from nefertari._config.environment import expand_settings
from nefertari._config.excepthook import report_briefly
from nefertari._core.settings import Setting

__all__ = ["main"]

_APP = Setting("nefertari.app", "", str)


def main(global_config: dict[str, Any], **settings: Any) -> Any:
    """A PasteDeploy app factory that calls the one that the setting `nefertari.app` names.

    It first puts the ini file's folder on `sys.path` and, with `nefertari.defaults = 1.1`, replaces
    `${NAME}` in the settings. Returns the WSGI app, or raises ConfigurationError.
    """
    report_briefly()
    expand_settings(settings)
    if not re.fullmatch(r"\w[\w.]*:\w[\w.]*", name := _APP(settings)):
        raise ConfigurationError(f"Setting {_APP.name} must name a function, as in my_project:main")
    if (folder := global_config.get("here")) and folder not in sys.path:
        sys.path.insert(0, folder)
    if ini := global_config.get("__file__"):
        settings.setdefault("__file__", ini)  # the embedded index's default place is beside it
    return _factory(name)(global_config, **settings)


def _factory(name: str) -> Any:
    module, _, function = name.partition(":")
    try:
        found = importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise  # the app's own import, which its traceback locates
        raise ConfigurationError(f"Setting {_APP.name}: {error}") from None
    try:
        return attrgetter(function)(found)
    except AttributeError as error:
        raise ConfigurationError(f"Setting {_APP.name}: {error}") from None

"""Loads a stored pickle that holds only plain data and instances of the app's own classes.

A pickle can call whatever it names, so it may name no function, and no class of a library.
"""

import importlib.util
import io
import pickle
import sys
from typing import Any

_BUILTINS = {"set", "frozenset", "complex", "object", "list", "dict", "tuple", "range"}
_PLAIN_DATA = {
    "builtins": _BUILTINS | {"int", "float", "str", "bytes", "bytearray"},
    "__builtin__": _BUILTINS,
    "collections": {"Counter", "OrderedDict", "defaultdict", "deque"},
    "datetime": {"date", "datetime", "time", "timedelta", "timezone"},
    "decimal": {"Decimal"},
    "fractions": {"Fraction"},
    "types": {"SimpleNamespace"},
    "uuid": {"UUID", "SafeUUID"},
    # How the protocols before 3 spell bytes and instances.
    "_codecs": {"encode"},
    "copyreg": {"_reconstructor"},
    "copy_reg": {"_reconstructor"},
}
_OURS = ("nefertari", "nefertari_sqla", "nefertari_mongodb")
_LIBRARY_FOLDERS = ("site-packages", "dist-packages")


def load(stored: bytes, model_module: str) -> Any:
    """The value. Raises UnpicklingError for a name that is not allowed; damage raises anything."""
    return _Unpickler(stored, model_module).load()


class _Unpickler(pickle.Unpickler):
    def __init__(self, stored: bytes, model_module: str) -> None:
        super().__init__(io.BytesIO(stored), encoding="utf-8")
        self._own_package = model_module.partition(".")[0]

    def find_class(self, module: str, name: str) -> Any:
        if name in _PLAIN_DATA.get(module, ()):
            return super().find_class(module, name)
        if self._is_own(module):
            found = super().find_class(module, name)
            # The app's module also holds whatever it imports.
            if isinstance(found, type) and self._is_own(found.__module__):
                return found
        raise pickle.UnpicklingError(f"{module}.{name} is neither plain data nor the app's class")

    def _is_own(self, module: str) -> bool:
        """The model's package is the app's, and so is code that was not installed as a library."""
        package = module.partition(".")[0]
        if package in _OURS:
            return False
        if package in (self._own_package, "__main__"):
            return True
        if package in sys.stdlib_module_names:
            return False
        if (loaded := sys.modules.get(package)) is not None:
            places = [getattr(loaded, "__file__", None), *getattr(loaded, "__path__", ())]
        elif spec := importlib.util.find_spec(package):
            places = [spec.origin, *(spec.submodule_search_locations or ())]
        else:
            return False
        paths = [place for place in places if place]
        return bool(paths) and not any(f in path for path in paths for f in _LIBRARY_FOLDERS)

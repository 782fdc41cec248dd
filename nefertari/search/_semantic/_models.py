"""Embedding models: what `search.embedding_model` may name, and checks of what one returns."""

import functools
import hashlib
import inspect
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyramid.path import DottedNameResolver

from nefertari.search._backoff import describe
from nefertari.search._contract import CannotSearchByMeaning
from nefertari.search._layout_fingerprint import describe_function

#: Elasticsearch takes no more.
_MOST_DIMENSIONS = 4096
_DOTTED_NAME = re.compile(r"\w+(\.\w+)*[.:]\w+(\.\w+)*")


class EmbeddingModel(ABC):
    """Turns texts into vectors. It is safe from any thread, and after a fork."""

    def __init__(self, name: str, described: str) -> None:
        #: For messages.
        self.name = name
        #: Differs between models whose vectors cannot be compared.
        self.identity = hashlib.sha256(described.encode()).hexdigest()[:16]

    @abstractmethod
    def _embed(self, texts: list[str], is_query: bool) -> Any:
        """One vector for each text, as anything that numpy takes for a matrix."""

    def embed(self, texts: Sequence[str], is_query: bool = False) -> list[bytes]:
        """Unit vectors, as little-endian float32. Raises CannotSearchByMeaning.

        A vector of zeros has no direction, and is given as no bytes.
        """
        try:
            found = self._embed(list(texts), is_query)
            matrix = np.array([np.asarray(row, np.float64) for row in found])
            _check(matrix, len(texts))
        except Exception as error:
            reason = f"{type(error).__name__}: {describe(error)}"[:300]
            raise CannotSearchByMeaning(
                f"The embedding model {self.name} failed: {reason}"
            ) from error
        lengths = np.linalg.norm(matrix, axis=1)
        return [
            (row / length).astype("<f4").tobytes() if length else b""
            for row, length in zip(matrix, lengths, strict=True)
        ]


def _check(matrix: Any, texts: int) -> None:
    if matrix.ndim != 2 or len(matrix) != texts:
        raise ValueError(f"it must return one vector for each of {texts} texts")
    if not 0 < matrix.shape[1] <= _MOST_DIMENSIONS:
        raise ValueError(f"a vector must have 1 to {_MOST_DIMENSIONS} numbers")
    if not np.isfinite(matrix).all():
        raise ValueError("a vector has a value that is not a finite number")


class _FunctionModel(EmbeddingModel):
    """An app's function. It is another model once its `version`, or else its code, has changed."""

    def __init__(self, name: str, function: Callable[[list[str]], Any]) -> None:
        version = getattr(function, "version", None) or describe_function(_code_of(function))
        super().__init__(name, f"{name.replace(':', '.')} {version}")
        self._function = function

    def _embed(self, texts: list[str], is_query: bool) -> Any:
        return self._function(texts)


def _code_of(function: Any) -> Any:
    """The function that runs when this is called, which may be a partial or an object."""
    function = inspect.unwrap(function)
    if isinstance(function, functools.partial):
        return _code_of(function.func)
    return function if inspect.isroutine(function) else type(function).__call__


def load_model(named: Any) -> EmbeddingModel:
    """The model that the setting names. Raises ImportError for a missing package, or ValueError."""
    if callable(named):
        name = getattr(named, "__qualname__", type(named).__qualname__)
        return _FunctionModel(f"{getattr(named, '__module__', '')}.{name}", named)
    from nefertari.search._semantic._model_files import is_folder

    if is_folder(named) or not _DOTTED_NAME.fullmatch(named):
        from nefertari.search._semantic._onnx import load_onnx_model

        return load_onnx_model(named)
    try:
        function = DottedNameResolver().resolve(named)
    except (AttributeError, ImportError) as error:
        raise ValueError(f"{named} is neither a folder nor a function: {describe(error)}") from None
    if not callable(function):
        raise ValueError(f"{named} is not a function from texts to vectors")
    return _FunctionModel(named, function)

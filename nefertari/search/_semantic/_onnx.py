"""Runs an ONNX sentence-embedding model on the CPU."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import onnxruntime
from tokenizers import Tokenizer, Truncation

from nefertari.search._backoff import describe
from nefertari.search._semantic._model_files import ModelFiles, find_model
from nefertari.search._semantic._models import EmbeddingModel

_POOLED_OUTPUT = "sentence_embedding"
_INPUT_TYPES = {"tensor(int32)": np.int32}
_POOLINGS: dict[str, Callable[[Any], Any]] = {
    "cls": lambda tokens: tokens[0],
    "mean": lambda tokens: tokens.mean(axis=0),
    "max": lambda tokens: tokens.max(axis=0),
    "weightedmean": lambda tokens: np.average(tokens, 0, np.arange(1, len(tokens) + 1)),
    "lasttoken": lambda tokens: tokens[-1],
}


class _OnnxModel(EmbeddingModel):
    def __init__(self, name: str, files: ModelFiles) -> None:
        super().__init__(name, f"{_digest(files)} {files[2:]}")
        self._files = files
        self._tokenizer = Tokenizer.from_file(files.tokenizer).compile()
        options = onnxruntime.SessionOptions()
        # On the caller's thread: a pool would not survive a fork, and would take requests' cores.
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4  # failures are raised
        self._session = onnxruntime.InferenceSession(
            str(files.graph), options, providers=["CPUExecutionProvider"]
        )
        self._inputs = {
            each.name: _INPUT_TYPES.get(each.type, np.int64) for each in self._session.get_inputs()
        }
        outputs = [output.name for output in self._session.get_outputs()]
        if files.has_later_layers and _POOLED_OUTPUT not in outputs:
            raise ValueError(f"it has layers after its pooling, but no output {_POOLED_OUTPUT}")
        self._output = _POOLED_OUTPUT if _POOLED_OUTPUT in outputs else outputs[0]
        self._embed(["a test"], is_query=True)

    def _embed(self, texts: list[str], is_query: bool) -> Any:
        # One by one: on one thread a batch saves little, and its padding costs more.
        prefix = self._files.query_prefix if is_query else self._files.row_prefix
        skipped = 0 if self._files.pools_prefix or not prefix else len(self._encode(prefix)) - 1
        return [self._embed_one(prefix + text, skipped) for text in texts]

    def _encode(self, text: str) -> Any:
        text = text.lower() if self._files.lowers_case else text
        cut = Truncation(self._files.max_tokens)
        return self._tokenizer.encode(text, padding=None, truncation=cut)

    def _embed_one(self, text: str, skipped: int) -> Any:
        encoded = self._encode(text)
        known = {
            "input_ids": encoded.ids,
            "attention_mask": encoded.attention_mask,
            "token_type_ids": encoded.type_ids,
            "position_ids": range(len(encoded)),
        }
        inputs = {name: np.array([known[name]], kind) for name, kind in self._inputs.items()}
        [[found]] = self._session.run([self._output], inputs)
        if found.ndim == 1:
            return found
        return np.concatenate(
            [
                _POOLINGS[mode](found if mode == "cls" else found[skipped:])
                for mode in self._files.pooling
            ]
        )


def load_onnx_model(name: str) -> EmbeddingModel:
    """The model in a folder or on Hugging Face. Raises ValueError."""
    try:
        files = find_model(name)
        return _load(name, files, files.graph.stat().st_mtime_ns)
    except (ImportError, ValueError):
        raise
    except Exception as error:  # malformed files, and onnxruntime's own errors
        reason = f"{type(error).__name__}: {describe(error)}"[:300]
        raise ValueError(f"{name} cannot be loaded: {reason}") from None


@functools.lru_cache(maxsize=2)  # a process's models share one copy
def _load(name: str, files: ModelFiles, changed_at: int) -> EmbeddingModel:
    return _OnnxModel(name, files)


def _digest(files: ModelFiles) -> str:
    """By content, so that a model is the same wherever it is kept."""
    digest = hashlib.sha256()
    for path in (*files.weights, files.tokenizer):
        with path.open("rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
    return digest.hexdigest()

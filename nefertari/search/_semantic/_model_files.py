"""Finds an ONNX model's files, in a folder or on Hugging Face, and reads how it is to be used.

The layout and the configuration files are those of the sentence-transformers library.
"""

import contextlib
import json
import logging
import re
from pathlib import Path
from typing import Any, NamedTuple

log = logging.getLogger("nefertari.search")

_REPOSITORY = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_BASE_MODEL = re.compile(rf"^base_model:\s*(?:-\s*)?[\"']?({_REPOSITORY.pattern})", re.MULTILINE)
_GRAPHS = ("onnx/model.onnx", "model.onnx")
_POOLING = "1_Pooling/config.json"
_USAGE = (
    "modules.json",
    _POOLING,
    "sentence_bert_config.json",
    "config_sentence_transformers.json",
)
_FILES = (
    *(graph + weights for graph in _GRAPHS for weights in ("", "_data", ".data")),
    *("tokenizer.json", "tokenizer_config.json", "config.json", "README.md", *_USAGE),
)
_POOLING_FLAGS = {
    "pooling_mode_cls_token": "cls",
    "pooling_mode_mean_tokens": "mean",
    "pooling_mode_mean_sqrt_len_tokens": "mean",  # the same direction
    "pooling_mode_max_tokens": "max",
    "pooling_mode_weightedmean_tokens": "weightedmean",
    "pooling_mode_lasttoken": "lasttoken",
}
#: The prefixes for queries and rows, of families that state them only in their model cards.
_PREFIXES = {
    r"(^|[/-])e5-(small|base|large)(?!.*instruct)": ("query: ", "passage: "),
    r"(^|/)bge-(small|base|large)-en": (
        "Represent this sentence for searching relevant passages: ",
        "",
    ),
    r"(^|/)nomic-embed-text": ("search_query: ", "search_document: "),
}
_USUAL_LENGTH = 512
#: Memory grows with the square of the length.
_LONGEST = 8192


class ModelFiles(NamedTuple):
    """A model's files, and how its makers say that it is used."""

    graph: Path
    tokenizer: Path
    #: How the tokens' vectors become one. Several are joined end to end.
    pooling: tuple[str, ...]
    pools_prefix: bool
    #: Whether layers follow the pooling, so that only the graph's own pooled output will do.
    has_later_layers: bool
    query_prefix: str
    row_prefix: str
    max_tokens: int
    lowers_case: bool

    @property
    def weights(self) -> list[Path]:
        """The graph, and the file beside it in which a large one keeps its numbers."""
        return sorted(self.graph.parent.glob(f"{self.graph.name}*"))


def is_folder(name: str) -> bool:
    return Path(name).expanduser().is_dir()


def find_model(name: str) -> ModelFiles:
    """The files of a folder or a repository, which is downloaded once. Raises ValueError."""
    if is_local := is_folder(name):
        folder = Path(name).expanduser()
    elif _REPOSITORY.fullmatch(name):
        folder = _download(name, _FILES)
    else:
        raise ValueError(f"{name} is no folder, no model on Hugging Face and no dotted name")
    graph = next((folder / each for each in _GRAPHS if (folder / each).is_file()), None)
    if graph is None or not (folder / "tokenizer.json").is_file():
        raise ValueError(f"{name} needs tokenizer.json and onnx/model.onnx: name an ONNX export")
    usage, base = folder, _base_model(folder)
    # An export often leaves these files to the model that it was made from.
    if base and not is_local and not (folder / _POOLING).is_file():
        usage = _download(base, _USAGE)
    if not (usage / _POOLING).is_file():
        log.warning("%s has no %s, so it is taken to use mean pooling", name, _POOLING)
    return _described(folder, graph, usage, [folder.name if is_local else name, base or ""])


def _described(folder: Path, graph: Path, usage: Path, names: list[str]) -> ModelFiles:
    config, pooling = _json(folder / "config.json"), _json(usage / _POOLING)
    own = _json(usage / "sentence_bert_config.json")
    modes = pooling.get("pooling_mode") or [m for f, m in _POOLING_FLAGS.items() if pooling.get(f)]
    modes = [modes] if isinstance(modes, str) else modes or ["mean"]
    if unknown := set(modes) - set(_POOLING_FLAGS.values()):
        raise ValueError(f"{usage / _POOLING} has the unknown pooling {min(unknown)!r}")
    layers = {module["type"].rpartition(".")[2] for module in _json(usage / "modules.json")}
    lengths = (
        _json(folder / "tokenizer_config.json").get("model_max_length"),
        config.get("max_position_embeddings"),
    )
    length = own.get("max_seq_length") or min(filter(None, lengths), default=_USUAL_LENGTH)
    return ModelFiles(
        graph,
        folder / "tokenizer.json",
        tuple(modes),
        pooling.get("include_prompt", True),
        bool(layers - {"Transformer", "Pooling", "Normalize"}),
        *_prefixes(usage, [*names, config.get("_name_or_path") or ""]),
        int(min(length, _LONGEST)),
        own.get("do_lower_case", False),
    )


def _prefixes(usage: Path, names: list[str]) -> tuple[str, str]:
    config = _json(usage / "config_sentence_transformers.json")
    prompts = config.get("prompts") or {}
    if any(prompts.values()):
        default = prompts.get(config.get("default_prompt_name"), "")
        for_rows = (prompts[key] for key in ("document", "passage", "corpus") if key in prompts)
        return prompts.get("query", default), next(for_rows, default)
    for family, prefixes in _PREFIXES.items():
        if any(re.search(family, name, re.IGNORECASE) for name in names):
            return prefixes
    return "", ""


def _json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except FileNotFoundError:
        return {}
    except ValueError as error:
        raise ValueError(f"{path} is not JSON: {error}") from None


def _base_model(folder: Path) -> str | None:
    card = folder / "README.md"
    found = card.is_file() and _BASE_MODEL.search(card.read_text("utf-8", errors="replace"))
    return found[1] if found else None


def _marker(repository: str, files: tuple[str, ...]) -> Path:
    """Names the snapshot once all of it is there. The hub's cache has no sign of that."""
    from huggingface_hub import constants

    name = "nefertari-model" if files == _FILES else "nefertari-usage"
    return Path(constants.HF_HUB_CACHE, f"models--{repository.replace('/', '--')}", name)


def _downloaded(repository: str, files: tuple[str, ...]) -> Path | None:
    """An earlier download. It is never updated, since new weights would embed every row again."""
    marker = _marker(repository, files)
    revision = marker.read_text() if marker.is_file() else ""
    folder = marker.with_name("snapshots") / revision
    return folder if revision and folder.is_dir() else None


def _download(repository: str, files: tuple[str, ...]) -> Path:
    from huggingface_hub import snapshot_download

    if folder := _downloaded(repository, files):
        return folder
    log.info("Downloading %s from Hugging Face", repository)
    try:
        folder = Path(snapshot_download(repository, allow_patterns=list(files)))
    except Exception as error:
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise ValueError(
            f"{repository} is no folder, and cannot be downloaded from Hugging Face: {reason}"
        ) from None
    with contextlib.suppress(OSError):  # a read-only cache is asked again at the next start
        folder.mkdir(parents=True, exist_ok=True)
        _marker(repository, files).write_text(folder.name)
    return folder

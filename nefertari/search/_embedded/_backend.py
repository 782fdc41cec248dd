"""Generations as folders: `<folder>/<model>/nefertari-<time>-<random>`, and a file naming one."""

import contextlib
import re
import secrets
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from nefertari.search._contract import Backend, Index, IndexDamaged, IndexUnavailable, Stamp
from nefertari.search._embedded import _files
from nefertari.search._embedded._index import EmbeddedIndex
from nefertari.search._embedded._reader import read_error
from nefertari.search._layout import IndexLayout

_LIVE = "nefertari-live"
#: The name alone shows that we made a folder, even when all that is in it is damaged.
_GENERATION = re.compile(r"nefertari-\d{8}T\d{6}-[0-9a-f]{12}")


class _ModelFolder:
    """One model's folder, and those of its generations that this process has open."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.pointer = _files.WatchedFile(folder / _LIVE)
        self.opened: dict[str, EmbeddedIndex] = {}
        self.live_name: str | None = None

    def open(self, name: str) -> EmbeddedIndex:
        index = self.opened.get(name) or EmbeddedIndex(self.folder / name)
        index.check()
        return self.opened.setdefault(name, index)

    def names(self) -> list[str]:
        try:
            folders = [path for path in self.folder.iterdir() if _GENERATION.fullmatch(path.name)]
        except FileNotFoundError:
            folders = []
        names = sorted(path.name for path in folders if path.is_dir() and not path.is_symlink())
        # An open generation keeps its disk space, even after another process deletes it.
        for name in set(self.opened).difference(names):
            self.opened.pop(name, None)
        return names


class EmbeddedBackend(Backend):
    needs_versions = False

    def __init__(self, folder: Path) -> None:
        self.folder = Path(folder).absolute()
        self._model_folders: dict[str, _ModelFolder] = {}

    def _model_folder(self, layout: IndexLayout) -> _ModelFolder:
        name = layout.schema.name
        return self._model_folders.get(name) or self._model_folders.setdefault(
            name, _ModelFolder(self.folder / name)
        )

    @contextlib.contextmanager
    def _on_disk(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            raise IndexUnavailable(
                f"The index folder {self.folder} (search.path) cannot be used: {error}"
            ) from error

    def live(self, layout: IndexLayout) -> Index | None:
        model_folder = self._model_folder(layout)
        name = _live_name(model_folder)
        while name is not None:
            try:
                return self._open_live(model_folder, name)
            except IndexDamaged:
                # Another process may have promoted the next one and deleted this one meanwhile.
                failed, name = name, _live_name(model_folder)
                if name == failed:
                    raise
        return None

    def _open_live(self, model_folder: _ModelFolder, name: str) -> Index:
        if name != model_folder.live_name:
            if not _GENERATION.fullmatch(name):
                raise IndexDamaged(f"{model_folder.folder / _LIVE} names no generation")
            model_folder.opened.pop(model_folder.live_name or "", None)
            model_folder.live_name = name
        return model_folder.open(name)

    def generations(self, layout: IndexLayout) -> list[Index]:
        model_folder = self._model_folder(layout)
        with self._on_disk():
            names = model_folder.names()
        readable: list[Index] = []
        for name in names:
            with contextlib.suppress(IndexDamaged):
                readable.append(model_folder.open(name))
        return readable

    def create(self, layout: IndexLayout, stamp: Stamp) -> Index:
        model_folder = self._model_folder(layout)
        name = f"nefertari-{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{secrets.token_hex(6)}"
        with self._on_disk():
            index = EmbeddedIndex.create(model_folder.folder / name, layout, stamp)
        return model_folder.opened.setdefault(name, index)

    def promote(self, index: Index) -> None:
        assert isinstance(index, EmbeddedIndex)
        index.check()
        with self._on_disk():
            _files.replace(index.folder.with_name(_LIVE), index.name.encode())

    def prune(self, layout: IndexLayout, keep: Sequence[str]) -> None:
        model_folder = self._model_folder(layout)
        with self._on_disk():
            if _live_name(model_folder) not in (None, *keep):
                (model_folder.folder / _LIVE).unlink(missing_ok=True)
            for name in set(model_folder.names()).difference(keep):
                if index := model_folder.opened.pop(name, None):
                    index.abandon()
                _files.remove_generation(model_folder.folder / name)

    def close(self) -> None:
        model_folders, self._model_folders = self._model_folders, {}
        for model_folder in model_folders.values():
            for index in list(model_folder.opened.values()):
                index.abandon()


def _live_name(model_folder: _ModelFolder) -> str | None:
    try:
        return model_folder.pointer.read().decode(errors="replace")
    except FileNotFoundError:
        return None
    except OSError as error:
        raise read_error(model_folder.folder, error) from error

"""Finds the list of records in a JSON object such as `{"results": [...], "next": null}`."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from nefertari._importer._describing import Description
from nefertari._importer._json_scanner import Scanner
from nefertari._importer._records import ImportAborted, Record, Reporter, quoted

#: Keys, from the outermost object inwards.
KeyPath = tuple[str, ...]

_PAGE_KEYS = {"data", "count", "total", "start", "fields", "took", "next"}
_USUAL_KEYS = {"results", "data", "items", "records", "rows", "docs", "objects", "value"}
_DEEPEST = 3


def is_page(keys: set[str]) -> bool:
    """Whether an object is a page of a collection, as the API gives it."""
    return {"data", "count"} <= keys <= _PAGE_KEYS


def find_wrapper(
    path: Path, encoding: str, given: str | None, api: Description, notify: Reporter
) -> KeyPath:
    """Where the file's first object has its records. Empty if it is a record itself."""
    if given == "":
        return ()
    keys: set[str] = set()
    lists: dict[KeyPath, set[str]] = {}
    # What is wrong with the file is reported when its records are read.
    with path.open(encoding=encoding) as file, contextlib.suppress(ImportAborted):
        if (scanner := Scanner(file)).peek() == "{":
            _survey(scanner, (), keys, lists)
    if given is not None:
        return next((at for at in lists if ".".join(at) == given), tuple(given.split(".")))
    if is_page(keys) and ("data",) in lists:
        return ("data",)
    if found := _choose(keys, lists, api):
        notify(f"Reading the records under {quoted('.'.join(found))} (--records changes that)")
    return found


def _survey(scanner: Scanner, at: KeyPath, keys: set[str], lists: dict[KeyPath, set[str]]) -> None:
    """Notes the outermost keys, and each list of objects with the keys of its first."""
    for key in scanner.keys():  # noqa: SIM118
        if not at:
            keys.add(key)
        if scanner.peek() == "{" and len(at) < _DEEPEST:
            _survey(scanner, (*at, key), keys, lists)
        elif scanner.peek() == "[":
            elements = scanner.elements()
            if (first := next(elements, None)) is None or first.source.startswith("{"):
                lists[(*at, key)] = set((first and first.values) or ())
            for _ in elements:
                pass
        else:
            scanner.skip()


def _choose(keys: set[str], lists: dict[KeyPath, set[str]], api: Description) -> KeyPath:
    def known(names: set[str]) -> int:
        return sum(api.match(name) is not None for name in names)

    def is_usual(at: KeyPath) -> bool:
        return at[-1].lower() in _USUAL_KEYS

    outer = known(keys)
    others = [at for at in lists if api.match(at[0]) is None]
    # As with sheets, one name may match by chance.
    enough = max(1, min(2, max((known(lists[at]) for at in others), default=0)))
    fitting = [at for at in others if known(lists[at]) >= enough]
    if not fitting and not outer:
        # A record with one list in it looks the same, where the API names no fields.
        is_bare = {key.lower() for key in keys} <= _USUAL_KEYS | _PAGE_KEYS | {"previous", "meta"}
        fitting = [at for at in others if (is_usual(at) and is_bare) or len(keys) == 1]
        fitting = fitting or [at for at in others if is_usual(at) and api.is_complete]
    if not fitting:
        return ()
    first = fitting[0]
    if len(fitting) == 1 and (not outer or (is_usual(first) and known(lists[first]) > outer)):
        return first
    # An API whose fields are not all known may well take the list as one.
    if outer > int(api.is_complete) and not any(map(is_usual, fitting)):
        return ()
    choices = [f"--records {quoted('.'.join(at))}" for at in fitting[:5]]
    raise ImportAborted(
        f"The file is ambiguous, so nothing was sent. It could be a list ({' or '.join(choices)}) "
        "or one record (--records '')."
    )


def wrapped_records(scanner: Scanner, wrapper: KeyPath) -> Iterator[Record]:
    """The records in the object that comes next."""
    line, is_found = scanner.line, False
    for key in scanner.keys():  # noqa: SIM118
        if key == wrapper[0] and scanner.peek() == ("{" if wrapper[1:] else "["):
            is_found = True
            yield from wrapped_records(scanner, wrapper[1:]) if wrapper[1:] else scanner.elements()
        else:
            scanner.skip()
    if not is_found:
        raise ImportAborted(
            f"The object at line {line} has no list under {quoted('.'.join(wrapper))}: "
            "see --records"
        )

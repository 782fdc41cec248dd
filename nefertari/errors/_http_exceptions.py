"""`J` + the name of every Pyramid status class: the same status, with a JSON body."""

from typing import Any

from pyramid import httpexceptions

from nefertari.errors._json_body import JsonStatus, create_json_response

_ARGUMENTS = """\
The first argument is the JSON body's `message`, and `problems` fills its `errors`. `headers` and
`location` set response headers. `body` replaces the whole body. Any other keyword becomes a key of
the body, except in an error that is raised.
"""

STATUS_MAP: dict[int, type[JsonStatus]] = {
    code: type(
        f"J{base.__name__}",
        (JsonStatus, base),
        {
            "__module__": "nefertari.json_httpexceptions",
            "__doc__": f"{code} {base.title}, to raise or return.\n\n{_ARGUMENTS}",
        },
    )
    for code, base in httpexceptions.status_map.items()
    if base.code != httpexceptions.HTTPException.code
}
_CLASSES = {status.__name__: status for status in STATUS_MAP.values()}
globals().update(_CLASSES)

__all__ = ["STATUS_MAP", "create_json_response", "exception_response"]
__all__ += _CLASSES


def exception_response(code: int, **kw: Any) -> JsonStatus:
    """The `JHTTP*` status of this number, made with the keywords. KeyError if there is none."""
    return STATUS_MAP[code](**kw)

"""`J` + the name of every Pyramid status class: the same status, with a JSON body."""

from typing import Any

from pyramid import httpexceptions

from nefertari.errors._json_body import JsonStatus, create_json_response

STATUS_MAP: dict[int, type[JsonStatus]] = {
    code: type(
        f"J{base.__name__}", (JsonStatus, base), {"__module__": "nefertari.json_httpexceptions"}
    )
    for code, base in httpexceptions.status_map.items()
    if base.code != httpexceptions.HTTPException.code
}
_CLASSES = {status.__name__: status for status in STATUS_MAP.values()}
globals().update(_CLASSES)

__all__ = ["STATUS_MAP", "create_json_response", "exception_response"]
__all__ += _CLASSES


def exception_response(code: int, **kw: Any) -> JsonStatus:
    return STATUS_MAP[code](**kw)

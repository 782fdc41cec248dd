"""The steps of presenting a result, one at a time, for `add_before_call` and `add_after_call`.

A view does all of these by itself. Each is built with the request, and called with `result=`.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from nefertari._rendering.presenter import Envelope, Presenter
from nefertari.acl._permissions import Access, access_of
from nefertari.errors import ResourceNotFound, ValidationError
from nefertari.view import BaseView
from nefertari.view._privacy import refuse_fields

__all__ = [
    "ResourceNotFound",
    "ValidationError",
    "add_confirmation_url",
    "add_meta",
    "add_object_url",
    "apply_privacy",
    "apply_request_privacy",
    "callable_base",
    "obj2dict",
    "set_public_count",
    "set_public_limits",
    "set_total",
    "validate_data_privacy",
    "wrap_in_dict",
    "wrap_me",
]

T = TypeVar("T")


class callable_base:
    """Keeps its keywords. Calls of one class are equal, so that a list can be searched for one."""

    def __init__(self, **kwargs: Any) -> None:
        self.kwargs = kwargs

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return hash(type(self))


class wrap_me:
    """Notes calls on a function as `_before_calls` and `_after_calls`. Views do not run them."""

    def __init__(self, before: Any = None, after: Any = None) -> None:
        self.calls = {"_before_calls": before, "_after_calls": after}

    def __call__(self, function: T) -> T:
        for name, calls in self.calls.items():
            added = calls if isinstance(calls, list) else [calls] if calls else []
            setattr(function, name, [*getattr(function, name, ()), *added])
        return function


class _AfterCall:
    def __init__(self, request: Any) -> None:
        self.request = request


class obj2dict(_AfterCall):
    """Documents as dicts, with every field that is not hidden. A collection keeps its meta."""

    def __call__(self, result: Any, **kwargs: Any) -> Any:
        data = Presenter(Access(self.request, is_admin=True)).convert(result)
        meta = getattr(result, "_nefertari_meta", None)
        return data if meta is None else Envelope(data=data, **meta)


class wrap_in_dict(_AfterCall):
    """Anything but a dict under `data`."""

    def __call__(self, result: Any, **kwargs: Any) -> Any:
        if isinstance(result, dict):
            return result
        return Envelope(data=result, **getattr(result, "_nefertari_meta", {}))


class add_meta(_AfterCall):
    """`count`, for a list under `data`."""

    def __call__(self, result: Any, **kwargs: Any) -> Any:
        if _is_envelope(result) and isinstance(result["data"], list):
            result["count"] = len(result["data"])
        return result


class add_object_url(_AfterCall):
    """`_self`, for the item or for each item under `data`."""

    def __call__(self, result: Any, **kwargs: Any) -> Any:
        data = result["data"] if _is_envelope(result) else result
        Presenter(access_of(self.request)).add_urls(data if isinstance(data, list) else [data])
        return result


class apply_privacy(_AfterCall):
    """Only what the caller may read. Hidden fields are dropped whatever `drop_hidden` says."""

    def __call__(
        self, result: Any, is_admin: bool | None = None, drop_hidden: bool = True, **kwargs: Any
    ) -> Any:
        data = Presenter(Access(self.request, is_admin)).convert(result)
        return Envelope(data) if isinstance(result, Envelope) else data


class set_total(_AfterCall):
    """Caps a collection's `total`."""

    def __init__(self, request: Any, total: int) -> None:
        super().__init__(request)
        self.total = total

    def __call__(self, result: Any, **kwargs: Any) -> Any:
        meta = getattr(result, "_nefertari_meta", result)
        if isinstance(meta, dict) and "total" in meta:
            meta["total"] = min(meta["total"], self.total)
        return result


class set_public_count(_AfterCall):
    """Caps the answer to `_count`."""

    def __init__(self, request: Any, public_max: int) -> None:
        super().__init__(request)
        self.public_max = public_max

    def __call__(self, result: Any, **kwargs: Any) -> Any:
        if _is_envelope(result) and type(result["data"]) is int:
            result["data"] = min(result["data"], self.public_max)
        return min(result, self.public_max) if type(result) is int else result


class add_confirmation_url(_AfterCall):
    """Describes a bulk action, with a URL that repeats it with `__confirmation`."""

    def __call__(self, result: Any, **kwargs: Any) -> dict[str, Any]:
        request = self.request
        separator = "&" if request.query_string else "?"
        return {
            "method": request.method,
            "count": len(list(result)),
            "confirmation_url": f"{request.url}{separator}__confirmation&_m={request.method}",
        }


def _is_envelope(result: Any) -> bool:
    return isinstance(result, dict) and "data" in result and "_type" not in result


def validate_data_privacy(
    request: Any, data: Mapping[str, Any], wrapper_kw: Mapping[str, Any] | None = None
) -> None:
    """Raise ValidationError, naming them, if the caller may not read some keys of a document.

    With `drop_hidden=False` among `wrapper_kw`, the test is whether they may update them.
    """
    options = wrapper_kw or {}
    access = Access(request, options.get("is_admin"))
    schema = access.app.catalog.schemas.get(data.get("_type", ""))
    if schema is None or access.is_admin:
        return
    permitted = access.readable if options.get("drop_hidden", True) else access.writable
    allowed = permitted(schema) | {"_type", "_pk", "_self"}
    if refused := [name for name in data if name not in allowed]:
        raise ValidationError(", ".join(refused))


def apply_request_privacy(model_cls: Any, request_data: Mapping[str, Any]) -> Callable[..., None]:
    """A before-call that answers 403 unless the caller may update all of these fields."""

    def check(request: Any, **kwargs: Any) -> None:
        try:
            document = {**request_data, "_type": model_cls.__name__}
            validate_data_privacy(request, document, {"drop_hidden": False})
        except ValidationError as error:
            raise refuse_fields(str(error).split(", ")) from None

    return check


def set_public_limits(view: Any) -> None:
    """Keep a view's reads within `public_max_limit`, whoever is calling."""
    BaseView.set_public_limits(view)

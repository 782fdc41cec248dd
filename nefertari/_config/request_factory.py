"""One request class for the app.

To add the properties of `config.add_request_method`, Pyramid makes a new class for each request.
That leaves the interpreter's attribute caches cold, and adds a fifth to the time of an item GET.
Pyramid has no hook for it, so the router's `request_context` is replaced.
"""

from functools import cache
from typing import Any

from pyramid.threadlocal import RequestContext

from nefertari.acl._permissions import ATTRIBUTE as ACCESS


class _Context(RequestContext):  # type: ignore[misc]
    def end(self) -> None:
        """Break the request's reference cycles, so that a large body is freed at once."""
        super().end()
        state = self.request.__dict__
        state.pop(ACCESS, None)
        state.pop("response", None)


def share_request_class(router: Any) -> None:
    factory, extensions = router.request_factory, router.request_extensions
    if extensions is None or not isinstance(factory, type):
        return

    @cache  # made at the first request, since start-up may still add to the extensions
    def request_class() -> Any:
        members = {**extensions.descriptors, **extensions.methods}
        return type(factory.__name__, (factory,), {"__module__": factory.__module__, **members})

    def request_context(environ: dict[str, Any]) -> RequestContext:
        request = request_class()(environ)
        request.registry = router.registry
        request.invoke_subrequest = router.invoke_subrequest
        return _Context(request)

    router.request_context = request_context

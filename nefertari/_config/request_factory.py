"""One request class for the app.

To add the properties of `config.add_request_method`, Pyramid makes a new class for each request.
That is slow, and leaves the interpreter's attribute caches cold for all the code that follows.
Its requests are also freed as they end, so that the next one reuses memory that is still cached.
"""

from functools import cache
from typing import Any

from pyramid.threadlocal import RequestContext

from nefertari.acl._permissions import ATTRIBUTE as ACCESS


class _Context(RequestContext):
    def end(self) -> None:
        """Drop what refers back to the request, and the body in case something else does."""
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

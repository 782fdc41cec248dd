"""`GET ...?_m=POST`: any method from a browser's address bar."""

from pyramid.request import Request

import nefertari
from nefertari._core import json_codec
from nefertari._http.body import WITH_BODY
from nefertari._http.cross_site import is_cross_site
from nefertari.errors import Problem, bad_request, forbidden

#: Set in the environ of a tunnelled write. Views then refuse a bulk action with no filter.
TUNNELLED = "nefertari.tunnelled"

_READS = ("GET", "HEAD", "OPTIONS")
_METHODS = (*_READS, *WITH_BODY, "DELETE")


def untunnel(request: Request) -> None:
    """Turn the request into the one it stands for.

    Every change is made in the environ, so that a retry sees the same request.
    """
    query = request.GET
    if "_m" not in query:
        return
    method = query["_m"].upper()
    if method not in _METHODS:
        raise bad_request([Problem("querystring", "_m", f"must be one of {', '.join(_METHODS)}")])
    if method not in _READS:
        _refuse_forgery(request)
        request.environ[TUNNELLED] = True
    del query["_m"]
    # The client sent GET, and would wait for ever for the body that a HEAD reply announces.
    request.method = "GET" if method == "HEAD" else method
    if method in WITH_BODY:
        fields = {k: v for k, v in query.mixed().items() if k not in nefertari.RESERVED_PARAMS}
        request.environ["CONTENT_TYPE"] = "application/json"
        request.body = json_codec.dumps(fields)


def _refuse_forgery(request: Request) -> None:
    headers = request.headers
    if is_cross_site(request):
        reason = "cannot be used from another site"
    elif "prefetch" in headers.get("Sec-Purpose", ""):
        reason = "cannot be used in a prefetch"
    elif _is_browser_of_unknown_origin(request):
        reason = "needs HTTPS or localhost when a browser sends credentials"
    else:
        return
    raise forbidden(f"_m {reason}", [Problem("querystring", "_m", reason)])


def _is_browser_of_unknown_origin(request: Request) -> bool:
    # Over plain HTTP browsers omit Sec-Fetch-Site, and a hostile page can withhold its Referer.
    headers = request.headers
    return (
        headers.get("User-Agent", "").startswith("Mozilla/")
        and any(name in headers for name in ("Cookie", "Authorization"))
        and not any(headers.get(name) for name in ("Sec-Fetch-Site", "Origin", "Referer"))
    )

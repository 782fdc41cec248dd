"""Calls another route as the same caller, in the same transaction."""

from typing import Any
from urllib.parse import urlencode

from pyramid.request import Request

from nefertari._core import json_codec
from nefertari._http.body import WITH_BODY


def call_route(outer: Any, url: str, params: Any, method: str) -> Any:
    url = url.removeprefix(outer.application_url)
    if method not in WITH_BODY and params:
        url += ("&" if "?" in url else "?") + urlencode(params, doseq=True)
    inner = Request.blank(url, base_url=outer.application_url, method=method)
    for header in ("Cookie", "Authorization"):
        if header in outer.headers:
            inner.headers[header] = outer.headers[header]
    if inner.method in WITH_BODY:
        inner.content_type, inner.body = (
            "application/json",
            json_codec.dumps(params or {}, iso=True),
        )
    inner.environ.update(
        {k: outer.environ[k] for k in ("tm.active", "tm.manager") if k in outer.environ}
    )
    return outer.invoke_subrequest(inner)

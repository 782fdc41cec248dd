"""The HTML template of every page. Only its embedded JSON varies, which the scripts render."""

import json
from html import escape
from typing import Any

from pyramid.response import Response

from nefertari._explorer import _assets
from nefertari._http.representations import acceptable_types

_POLICY = "; ".join(
    [
        "default-src 'none'",
        "script-src 'self'",
        "style-src 'self'",
        "img-src 'self' blob:",
        "connect-src 'self'",
        "base-uri 'none'",
        "form-action 'none'",
        "frame-ancestors 'none'",
        "require-trusted-types-for 'script'",
        "trusted-types 'none'",
    ]
)

_DOCUMENT = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>{title}</title>
<link rel="icon" href="{assets}icon.svg">
{links}
<script type="module" src="{assets}main.js"></script>
</head>
<body>
<noscript>This page needs JavaScript. Add <code>?_format=json</code> for the data.</noscript>
<script type="application/json" id="page">{page}</script>
</body>
</html>
"""
_LINKS = {"css": "stylesheet", "js": "modulepreload"}


def wants_page(request: Any) -> bool:
    if "text/html" not in request.environ.get("HTTP_ACCEPT", ""):
        return False
    offers = acceptable_types(request, ["application/json", "text/html"])
    if request.method not in ("GET", "HEAD") or not offers or offers[0] != "text/html":
        return False
    try:
        return not request.GET.get("_format")
    except UnicodeError:
        return False


def page_response(request: Any, page: dict[str, Any], status: int = 200) -> Response:
    assets = escape(_assets.folder_path(request))
    links = (
        f'<link rel="{relation}" href="{assets}{name}">'
        for name in _assets.files()
        if (relation := _LINKS.get(name.rpartition(".")[2]))
    )
    text = _DOCUMENT.format(
        title=escape(page["title"]),
        assets=assets,
        links="\n".join(links),
        # With no "<" in it, no text can end the element or open a comment.
        page=json.dumps(page, separators=(",", ":")).replace("<", "\\u003c"),
    )
    response = Response(text, status=status, content_type="text/html", charset="utf-8")
    response.headers.update(
        {
            "Content-Security-Policy": _POLICY,
            "X-Content-Type-Options": "nosniff",
            "Referrer-Policy": "same-origin",
            "Cache-Control": "no-store",
            "Vary": "Accept",
        }
    )
    return response

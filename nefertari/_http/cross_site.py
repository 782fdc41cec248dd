"""Detects cross-site requests, which another site's page makes in the user's browser."""

from urllib.parse import urlsplit

from pyramid.request import Request


def is_cross_site(request: Request) -> bool:
    """Whether a browser says that a page of another origin made this request.

    A sibling subdomain or port counts as another site, as it may be in other hands. Clients that
    send none of these headers, such as curl, are not cross-site.
    """
    environ = request.environ
    if relation := environ.get("HTTP_SEC_FETCH_SITE"):
        return relation not in ("same-origin", "none")
    source = environ.get("HTTP_ORIGIN") or environ.get("HTTP_REFERER")
    if not source:
        return False
    try:
        return _authority(urlsplit(source).netloc) != _authority(request.host)
    except ValueError:
        return True


def _authority(netloc: str) -> str:
    # Schemes and their default ports are left out: TLS often ends at a proxy.
    return netloc.lower().removesuffix(":80").removesuffix(":443")

"""A row that cannot be indexed is set aside with its reason, and holds nothing up."""

import pytest

from nefertari.search import _maintenance_thread
from tests.search import library
from tests.search.library import add_books, health, titles
from tests.support.processes import until


def choke(book):
    if book.title == "poison":
        raise ZeroDivisionError("cannot\nstomach it")


def parked(api):
    return health(api)["parked_documents"]


@pytest.mark.local
def test_a_row_whose_document_cannot_be_made(start, nefertari):
    api = start("hooked")
    library.hooks.append(choke)
    add_books(api, "one", "poison", "three")
    listing = api.get("/books")
    assert (listing.json["total"], listing.headers.get("X-Index-Lag")) == (2, None)
    until(lambda: parked(api) and health(api)["pending"] == 0, "the row is parked")
    reason = "ZeroDivisionError: cannot stomach it"
    assert parked(api) == [{"model": "Book", "key": "2", "reason": reason}]
    assert api.get("/_health", status=200).json["status"] == "degraded"
    for arguments in (["check"], ["check", "--repair"], ["index", "--recreate", "--models=Book"]):
        result = nefertari(*arguments)
        assert result.exit_code == 1
        assert reason in result.output
    assert titles(api) == ["one", "three"]

    library.hooks.clear()
    assert nefertari("check", "--repair").exit_code == 0
    assert titles(api) == ["one", "poison", "three"]
    assert health(api)["status"] == "ok"


@pytest.mark.local
def test_parked_rows_are_tried_again_unasked(start, monkeypatch):
    monkeypatch.setattr(_maintenance_thread, "_RETRY_PARKED", 0)
    monkeypatch.setattr(_maintenance_thread, "_CHECK_INTERVAL", 0)
    api = start("hooked")
    library.hooks.append(choke)
    add_books(api, "poison")
    until(lambda: parked(api), "the row is parked")
    library.hooks.clear()
    until(lambda: not parked(api), "the row is released")
    assert titles(api) == ["poison"]


@pytest.mark.databases("sqlite")
@pytest.mark.indexes("elasticsearch")
def test_documents_that_the_search_server_refuses(start, proxy):
    api = start(**proxy.settings)
    proxy.poison = b"poison"
    add_books(api, "one", "poison", "three")
    assert titles(api) == ["one", "three"]
    api.patch_json("/books/1", {"title": "poison"})
    assert titles(api) == ["three"], "the earlier document is no longer true"
    until(lambda: len(parked(api)) == 2, "both rows are parked")
    assert all("mapper_parsing_exception" in item["reason"] for item in parked(api))

    api.patch_json("/books/1", {"title": "cured"})
    api.delete("/books/2")
    assert titles(api) == ["cured", "three"]
    until(lambda: not parked(api), "both rows are released")

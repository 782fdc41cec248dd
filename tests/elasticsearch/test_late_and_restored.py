"""Requests that the server runs after their client gave up, and indexes that come back."""

import contextlib

import pytest

from nefertari.elasticsearch import ES
from nefertari.schema import schema_of
from nefertari.search._contract import IndexUnavailable
from tests.elasticsearch.proxy import ask_server
from tests.elasticsearch.support import ON_SERVER, add, generation, indexes_behind, names
from tests.support.processes import until

pytestmark = ON_SERVER


def test_every_write_may_run_again_later(cities, proxy, City, prefix):
    api = cities(proxy)
    search = api.nefertari.search
    for round_ in range(2):
        add(api, "a", "b", first=1 + 2 * round_)
        assert "a" in names(api)
        api.patch_json("/cities/1", {"name": f"a{round_}"})
        api.delete(f"/cities/{2 + 2 * round_}")
        names(api)
        search.attach()
        if not round_:
            search.rebuild(schema_of(City), force=True)
    current = generation(api, City).name
    search.pause()
    writes = [r for r in proxy.requests if r.method != "GET" and "_search" not in r.target]
    assert {"PUT", "POST", "DELETE"} == {request.method for request in writes}
    for request in reversed(writes):
        request.forward()
    ask_server("POST", f"/{prefix}-*/_refresh")
    assert names(api, "q=a*&_sort=id") == ["a1", "a"]
    assert indexes_behind(f"{prefix}-city") == [generation(api, City).name] == [current]


@pytest.mark.parametrize("arrives", ["before", "after"])
def test_a_late_sync_token_causes_no_rebuild(cities, proxy, City, arrives):
    api = cities(proxy, retries=0)
    add(api, "a")
    before, runtime = generation(api, City).name, api.nefertari.search.runtime
    runtime.stop_threads()
    held = []
    proxy.inject("require_alias=true&if_seq_no", held.append, times=1)
    with pytest.raises(IndexUnavailable):
        runtime.registry.heartbeat(rotate_token=True)
    if arrives == "before":
        assert held[0].forward()[0] == 200
    runtime.registry.heartbeat(rotate_token=True)
    assert held[0].forward()[0] == 409
    runtime.registry.heartbeat(rotate_token=False)
    assert runtime.generations.current(schema_of(City), recheck=True).index.name == before


def test_a_node_that_answers_with_an_old_token_causes_no_rebuild(cities, proxy, City):
    api = cities(proxy)
    before, runtime = generation(api, City).name, api.nefertari.search.runtime
    runtime.stop_threads()
    old = proxy.seen(".seal-1/_doc")[0].forward()
    runtime.registry.heartbeat(rotate_token=True)
    fault = proxy.inject(".seal-1/_doc", lambda request: old)
    with pytest.raises(IndexUnavailable):
        runtime.registry.heartbeat(rotate_token=False)
    fault.times = 0
    assert runtime.generations.current(schema_of(City), recheck=True).index.name == before


@contextlib.contextmanager
def read_only(name):
    ask_server("PUT", f"/{name}/_block/write")
    yield
    ask_server("PUT", f"/{name}/_settings", {"index.blocks.write": None})


def clone(name, target, aliases):
    """What restoring a snapshot makes, without a repository."""
    with read_only(name):
        body = {"aliases": aliases, "settings": {"index.blocks.write": None}}
        ask_server("PUT", f"/{name}/_clone/{target}", body)


def aliases_of(pattern):
    listed = ask_server("GET", f"/{pattern}/_alias")
    return {name: index["aliases"] for name, index in listed.items()}


def test_copies_with_the_apps_aliases_change_nothing(cities, City, prefix):
    api = cities(**{"search.wait": 30})
    add(api, "a", "b")
    assert names(api) == ["a", "b"]
    for name, aliases in aliases_of(f"{prefix}*").items():
        clone(name, f"{name}-restored", {**aliases, f"{prefix}_theirs": {}})
    api.delete("/cities/1")
    add(api, "c", first=3)
    assert names(api, "_sort=id") == ["b", "c"]
    api.nefertari.search.attach()
    until(lambda: ES.api.count()["count"] == 2, "the public alias has only the app's index")
    api.nefertari.search.rebuild(schema_of(City), force=True)
    assert indexes_behind(prefix) == [generation(api, City).name]
    assert list(aliases_of(f"{prefix}*-restored").values()) == [{f"{prefix}_theirs": {}}] * 2
    assert ask_server("GET", f"/{prefix}-city*-restored/_count")["count"] == 2


def test_one_index_restored_under_its_own_name_is_rebuilt(cities, City, prefix):
    api = cities(**{"search.wait": 30})
    add(api, "a")
    assert names(api) == ["a"]
    [(name, aliases)] = aliases_of(generation(api, City).name).items()
    clone(name, f"{prefix}_snapshot", {})
    add(api, "b", first=2)
    assert names(api) == ["a", "b"]
    api.nefertari.search.pause()
    ask_server("DELETE", f"/{name}")
    clone(f"{prefix}_snapshot", name, aliases)
    assert names(api, "q=a OR b&_sort=id") == ["a", "b"]


def test_a_sync_token_restored_without_its_alias_gets_it_back(cities, prefix):
    runtime = cities().nefertari.search.runtime
    ask_server("DELETE", f"/{prefix}.seal-1/_alias/{prefix}.seal")
    runtime.registry.heartbeat(rotate_token=True)
    assert indexes_behind(f"{prefix}.seal") == [f"{prefix}.seal-1"]

"""The validation that the `index` fixture applies to every request can fail."""

import contextlib
import json

import pytest

from nefertari.search._elasticsearch._connection import Connection
from tests.support import elastic_api
from tests.support.backends import server_url

pytestmark = [
    pytest.mark.skipif(not elastic_api.are_installed(), reason="Elastic's clients are missing"),
]

SEARCH = ("POST", "/a/_search")
WRONG = [
    ("POST", "/a/_search/point_in_time", None, "no endpoint"),
    ("DELETE", "/a/_refresh", None, "no endpoint"),
    ("GET", "/a?cluster_manager_timeout=1s", None, "cluster_manager_timeout > is not defined"),
    ("GET", "/a?expand_wildcards=open,ajar", None, "expand_wildcards"),
    ("PUT", "/a/_doc/1?if_seq_no=first", {}, "if_seq_no"),
    ("POST", "/a/_bulk", {"index": {"_id": "1", "version_type": "force"}}, "version_type"),
    (*SEARCH, {"size": "ten"}, "size"),
    (*SEARCH, {"search_pipeline": {}}, "search_pipeline > is not defined"),
    (*SEARCH, {"query": {"bool": {"must": [{"neural": {}}]}}}, "neural"),
    (*SEARCH, {"query": {"fuzzy": {"f": {"value": "a", "transpose": True}}}}, "transpose"),
    (*SEARCH, {"query": {"span_near": {"clauses": [{"term": {"f": "a"}}]}}}, "term > is not"),
    (*SEARCH, {"sort": [{"f": {"order": "up"}}]}, "'up' is not"),
    (*SEARCH, {"aggs": {"a": {"filter": {"ids": {}}, "aggs": {"b": {"sum": {"f": 1}}}}}}, "f > is"),
    ("PUT", "/a", {"mappings": {"properties": {"f": {"type": "knn_vector"}}}}, "knn_vector"),
    ("PUT", "/a", {"mappings": {"properties": {"f": {"type": "long", "norms": 1}}}}, "norms"),
]


def test_what_elasticsearch_does_not_define_is_refused():
    for method, target, body, complaint in WRONG:
        for api in elastic_api.apis():
            with pytest.raises(elastic_api.Mismatch, match=complaint):
                api.validate(method, target, json.dumps(body).encode())


@pytest.mark.skipif(not server_url("elasticsearch"), reason="no elasticsearch server")
def test_a_request_that_only_opensearch_takes_fails_its_test():
    connection = Connection({"elasticsearch.hosts": server_url("elasticsearch")})
    with (
        pytest.raises(elastic_api.Mismatch, match="cluster_manager_timeout"),
        contextlib.closing(connection),
        elastic_api.validating(),
    ):
        connection.request("GET", "/_cluster/health?cluster_manager_timeout=1s")

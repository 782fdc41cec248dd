"""What differs on a real cluster: several shards, zones, and its own certificate authority."""

import datetime
import json
import ssl
from urllib.parse import parse_qs, urlsplit

import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from nefertari.elasticsearch import ES
from nefertari.json_httpexceptions import JHTTPBadRequest
from nefertari.search._elasticsearch import _raw
from tests.elasticsearch.support import ON_SERVER, add, names, warnings_in

pytestmark = ON_SERVER


def test_equal_rows_score_equally_on_any_shard_and_queries_spread_over_copies(cities, proxy):
    api = cities(proxy, shards=3)
    add(api, *["port"] * 7, *["bay", "cape", "isle"] * 3)
    for query in ("q=port", "_search=port"):
        scores = [row["_score"] for row in api.get(f"/cities?{query}").json["data"]]
        assert (len(scores), len(set(scores))) == (7, 1)

    def preference(query):
        proxy.requests.clear()
        names(api, query)
        return parse_qs(urlsplit(proxy.seen("preference=")[-1].target).query)["preference"][0]

    assert preference("q=port&_limit=2") == preference("q=port&_limit=2&_start=2")
    assert len({preference(f"q={word}") for word in ("port", "bay", "cape")}) == 3


def test_raw_bodies_rescore_and_search_after(cities, monkeypatch):
    api = cities()
    rows = [{"id": key, "name": "port", "population": key // 2} for key in range(1, 6)]
    api.post_json("/cities", rows)
    boost = {"query": {"rescore_query": {"term": {"id": 4}}}}
    rescored = {"query": {"match": {"name": "port"}}, "rescore": boost}
    after = {"sort": [{"population": "desc"}, "id"], "search_after": [2, 4]}

    def ids(body, **params):
        return [city.id for city in ES("City").get_collection(body=body, **params)]

    assert ids(rescored, _limit=1) == ids({**rescored, "sort": ["_score"]}, _limit=1) == [4]
    assert sorted(ids(rescored, _start=1, _limit=9)) == [1, 2, 3, 5]
    assert (ids(rescored)[0], ids(rescored, _sort="-id", id__lt=3)) == (4, [2, 1])
    assert (ids(after), ids(after, _start=1, _limit=1)) == ([5, 2, 3, 1], [2])
    assert ids({"sort": "population", "search_after": [1]}, id__lt=5) == [4]
    for body in (rescored, after):
        assert ES("City").get_collection(body=body, _count=True) == 5
        most = {"most": {"max": {"field": "id"}}}
        assert ES("City").aggregate(_aggregations_params=most, body=body)["most"]["value"] == 5
    monkeypatch.setattr(_raw, "WINDOW", 3)
    with pytest.raises(JHTTPBadRequest, match="rescore reaches only"):
        ids(rescored)


def three_zones(request):
    """OpenSearch's answer under `cluster.routing.allocation.awareness.balance`."""
    is_creation = request.method == "PUT" and b'"mappings"' in request.body
    if is_creation and json.loads(request.body)["settings"]["index"].get("number_of_replicas") != 2:
        reason = (
            "Validation Failed: 1: expected max cap on auto expand to be a multiple of total "
            "awareness attributes [3];"
        )
        return 400, {"error": {"type": "illegal_argument_exception", "reason": reason}}
    return request.forward()


def test_enforced_zone_balance_is_followed_or_names_the_setting(cities, proxy, caplog):
    proxy.inject("/", three_zones)
    cities(proxy, replicas=1).nefertari.close()
    assert "check elasticsearch.replicas" in warnings_in(caplog)[0]
    api = cities(proxy)
    add(api, "a")
    assert names(api, "q=a") == ["a"]


def without_key_usage(authority):
    """The certificate as Elasticsearch made them until 2025."""
    old = x509.load_pem_x509_certificate(authority.cert_pem.bytes())
    start, end = (datetime.datetime(year, 1, 1) for year in (2000, 2999))
    builder = x509.CertificateBuilder(old.issuer, old.subject, old.public_key(), 1, start, end)
    for extension in old.extensions:
        if not isinstance(extension.value, x509.KeyUsage):
            builder = builder.add_extension(extension.value, extension.critical)
    key = serialization.load_pem_private_key(authority.private_key_pem.bytes(), None)
    return builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def test_an_authority_without_key_usage_is_accepted(cities, proxies, tmp_path, monkeypatch):
    usual = ssl.create_default_context

    def strict(*arguments, **options):  # as from Python 3.13 on
        context = usual(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    authority, file = trustme.CA(), tmp_path / "ca.pem"
    file.write_bytes(without_key_usage(authority))
    for issuer, status in ((authority, 200), (trustme.CA(), 503)):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        issuer.issue_cert("127.0.0.1").configure_cert(context)
        api = cities(proxies(tls=context), ca_certs=str(file))
        api.get("/cities?q=a", status=status)
        api.nefertari.close()

"""Logins and TLS through a real proxy, and what start-up says when they are wrong."""

import base64
import logging
import ssl
import sys
import traceback

import pytest
import trustme
from pyramid.exceptions import ConfigurationError

from nefertari.search._elasticsearch import ElasticsearchBackend, _hosts
from tests.elasticsearch.proxy import error
from tests.elasticsearch.support import ON_SERVER, add, names, warnings_in

pytestmark = ON_SERVER

SECRET = "s3cr3t"
PASSWORD = f"{SECRET}:/@ é"
#: The transport's copy of every request and answer, for whoever gives it a handler.
WIRE_LOG = "elastic_transport.node"


def encoded(text):
    return base64.b64encode(text.encode()).decode()


BASIC = f"Basic {encoded(f'app:{PASSWORD}')}"
KEY = encoded(f"key-id:{SECRET}")


class Authority:
    def __init__(self, folder):
        self.ca = trustme.CA()
        self.file, self.client_file = str(folder / "ca.pem"), str(folder / "client.pem")
        self.ca.cert_pem.write_to_path(self.file)
        self.ca.issue_cert("app").private_key_and_cert_chain_pem.write_to_path(self.client_file)

    def serving(self, name="127.0.0.1", asks_for_certificate=False):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.ca.issue_cert(name).configure_cert(context)
        if asks_for_certificate:
            self.ca.configure_trust(context)
            context.verify_mode = ssl.CERT_REQUIRED
        return context


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


def assert_no_secret(text):
    for secret in (SECRET, BASIC.split()[1], KEY, encoded(f"app:{SECRET}")):
        assert secret not in text


@pytest.mark.filterwarnings("ignore:.*(verify_certs=False|Unverified HTTPS)")
def test_each_way_of_logging_in(cities, proxies, authority, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setattr(logging.getLogger(WIRE_LOG), "handlers", [caplog.handler])
    basic = proxies(tls=authority.serving(), authorization=BASIC)
    keyed = proxies(tls=authority.serving(), authorization=f"ApiKey {KEY}", prefix="/search")
    mutual = proxies(tls=authority.serving(asks_for_certificate=True))
    trust, login = {"ca_certs": authority.file}, {"username": "app", "password": PASSWORD}
    ways = [
        {"hosts": basic.url, **login, **trust},
        {"hosts": basic.address, **login, **trust},
        {"hosts": f"https://app:{SECRET}%3A%2F%40%20%C3%A9@{basic.address}", **trust},
        {"hosts": basic.url, **login, "verify_certs": "false"},
        {"hosts": keyed.url, "api_key": KEY, **trust},
        {"hosts": keyed.url, "api_key": f"key-id:{SECRET}", **trust},
        {"hosts": mutual.url, "client_cert": authority.client_file, **trust},
    ]
    for key, settings in enumerate(ways, 1):
        api = cities(**settings)
        add(api, f"n{key}", first=key)
        assert names(api, f"q=n{key}") == [f"n{key}"], settings
        assert_no_secret(str(api.nefertari.store.notes.list("search:")))
        api.nefertari.close()
    assert warnings_in(caplog) == []
    assert "Authorization" in caplog.text
    assert_no_secret(caplog.text)


def test_a_server_out_of_reach_is_one_line_and_the_app_starts(cities, proxies, authority, caplog):
    caplog.set_level(logging.INFO, WIRE_LOG)  # this proxy's answers quote the login
    caplog.set_level(logging.DEBUG)
    guarded = proxies(tls=authority.serving(), authorization=BASIC)
    misnamed = proxies(tls=authority.serving("other.example"))
    mutual = proxies(tls=authority.serving(asks_for_certificate=True))
    down, hanging, forbidding, website = (proxies() for _ in range(4))
    down.stop()
    hanging.inject("/", hanging.hang)
    forbidding.inject("/", lambda request: error(403, "security_exception"))
    website.inject("/", lambda request: (200, b"<html>Welcome</html>"))
    trust, wrong = {"ca_certs": authority.file}, {"username": "app", "password": SECRET}
    mistakes = [
        ("hosts", {"hosts": f"http://app:{SECRET}@{down.address}"}),
        ("hosts", {"hosts": website.url}),
        ("hosts", {"hosts": guarded.address, **wrong}),
        ("timeout", {"hosts": hanging.url, "timeout": 0.05}),
        ("password", {"hosts": guarded.url, **wrong, **trust}),
        ("api_key", {"hosts": guarded.url, "api_key": KEY, **trust}),
        ("username", {"hosts": forbidding.url, **wrong}),
        ("ca_certs", {"hosts": guarded.url, "username": "app", "password": PASSWORD}),
        ("ca_certs", {"hosts": misnamed.url, **trust}),
        ("hosts", {"hosts": mutual.url, **trust}),
    ]
    for key, (setting, settings) in enumerate(mistakes, 1):
        caplog.clear()
        api = cities(**settings)
        add(api, "a", first=key)
        assert api.get(f"/cities/{key}").json["name"] == "a"
        rejection = api.get("/cities?q=a", status=503)
        assert rejection.headers["Retry-After"]
        assert "127.0.0.1" not in rejection.text
        health = api.get("/_health", status=503)
        api.nefertari.close()
        [line] = warnings_in(caplog)
        assert f"elasticsearch.{setting}" in line
        assert_no_secret(caplog.text + rejection.text + health.text)
    assert not (guarded.requests or misnamed.requests or mutual.requests)


def test_an_app_that_started_without_its_server_catches_up(cities, proxy):
    outage = proxy.inject("/", lambda request: None)
    api = cities(proxy, **{"search.wait": 30})
    add(api, "a")
    api.get("/cities?q=a", status=503)
    outage.times = 0
    assert names(api, "q=a") == ["a"]


def test_a_missing_extra_is_one_line_with_the_install_command(cities, monkeypatch):
    monkeypatch.setitem(sys.modules, "elastic_transport", None)
    with pytest.raises(
        ConfigurationError, match=r"^[^\n]*pip install '\.\[elasticsearch\]'[^\n]*$"
    ):
        cities()


BAD_SETTINGS = [
    ("hosts", {"hosts": f"ftp://app:{SECRET}@127.0.0.1"}),
    ("hosts", {"hosts": f"http://app:{SECRET}/x@127.0.0.1"}),
    ("hosts", {"hosts": f"http://app:1/{SECRET}@127.0.0.1"}),
    ("hosts", {"hosts": f"http://app:1,{SECRET}@127.0.0.1"}),
    ("hosts", {"hosts": f"127.0.0.1:{SECRET}"}),
    ("hosts", {"hosts": "127.0.0.1:99999"}),
    ("hosts", {"hosts": ","}),
    ("password", {"password": SECRET}),
    ("api_key", {"api_key": SECRET, "username": "app"}),
    ("api_key", {"api_key": f"{SECRET}\nx"}),
    ("ca_certs", {"ca_certs": "no-such-file.pem"}),
    ("ca_certs", {"ca_certs": __file__}),
    ("client_cert", {"client_cert": __file__}),
    ("client_key", {"client_key": __file__}),
    ("verify_certs", {"verify_certs": "false", "ca_certs": __file__}),
    ("timeout", {"timeout": "0"}),
    ("retries", {"retries": "-1"}),
    ("shards", {"shards": "0"}),
    ("replicas", {"replicas": "many"}),
    ("index_name", {"index_name": "Capitals"}),
    ("index_name", {"index_name": "a,b"}),
]


@pytest.mark.parametrize(("setting", "settings"), BAD_SETTINGS, ids=[n for n, _ in BAD_SETTINGS])
def test_a_bad_setting_is_named_and_not_quoted(setting, settings):
    pytest.importorskip("elastic_transport")
    given = {"hosts": "127.0.0.1", **settings}
    with pytest.raises(ConfigurationError, match=f"^Setting elasticsearch.{setting}: ") as caught:
        ElasticsearchBackend({f"elasticsearch.{name}": value for name, value in given.items()})
    assert_no_secret("".join(traceback.format_exception(caught.value)))


def test_forms_of_hosts():
    pytest.importorskip("elastic_transport")
    hosts = "localhost, 127.0.0.1:9201\n[::1]:9202 https://localhost/ http://localhost localhost"
    assert list(map(_hosts.address, _hosts.node_configs({"elasticsearch.hosts": hosts}, 1))) == [
        "http://localhost:9200",
        "http://127.0.0.1:9201",
        "http://[::1]:9202",
        "https://localhost:443",
        "http://localhost:80",
    ]

"""Where the server is and how to log in, from the settings. No error here quotes a value."""

import base64
import ssl
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any
from urllib.parse import SplitResult, unquote, urlsplit

from pyramid.exceptions import ConfigurationError

from nefertari._core.extras import install_hint
from nefertari._core.settings import Setting, boolean, words

if TYPE_CHECKING:
    from elastic_transport import BaseNode, NodeConfig

HOSTS = Setting[tuple[str, ...]]("elasticsearch.hosts", (), words)
USERNAME = Setting("elasticsearch.username", "", str)
PASSWORD = Setting("elasticsearch.password", "", str)
API_KEY = Setting("elasticsearch.api_key", "", str)
CA_CERTS = Setting[str | None]("elasticsearch.ca_certs", None, str)
CLIENT_CERT = Setting[str | None]("elasticsearch.client_cert", None, str)
CLIENT_KEY = Setting[str | None]("elasticsearch.client_key", None, str)
VERIFY_CERTS = Setting("elasticsearch.verify_certs", True, boolean)

_SERVER_PORT = 9200
_URL_PORTS = {"http": 80, "https": 443}
#: A request waits for a free connection, so there are more than a process usually has threads.
_CONNECTIONS = 64


def node_configs(settings: Mapping[str, Any], timeout: float) -> list["NodeConfig"]:
    try:
        from elastic_transport import NodeConfig
    except ImportError:
        raise ConfigurationError(
            f"Setting {HOSTS.name} needs the elasticsearch extra: {install_hint('elasticsearch')}"
        ) from None
    tls = _tls_options(settings)
    has_certificates = bool(tls["ca_certs"] or tls["client_cert"])
    login = _login(settings)
    configs = []
    for number, host in enumerate(HOSTS(settings), 1):
        url, port = _split(host, number, "https" if has_certificates else "http")
        if has_certificates and url.scheme != "https":
            raise _setting_error(
                HOSTS, f"host {number} must be https://, because a certificate is set"
            )
        authorization = login or _login_in(url)
        configs.append(
            NodeConfig(
                url.scheme,
                url.hostname or "",
                port,
                path_prefix=url.path.rstrip("/"),
                headers={"authorization": authorization} if authorization else {},
                connections_per_node=_CONNECTIONS,
                request_timeout=timeout,
                **(tls if url.scheme == "https" else {}),
            )
        )
    if not configs:
        raise _setting_error(HOSTS, "name at least one host")
    return list(dict.fromkeys(configs))


def node_class() -> type["BaseNode"]:
    """The transport's node, which accepts the same private authorities on every Python."""
    from elastic_transport import Urllib3HttpNode

    class Node(Urllib3HttpNode):
        def __init__(self, config: "NodeConfig") -> None:
            super().__init__(config)
            # From 3.13 on, Python refuses an authority without the keyUsage extension, as
            # Elasticsearch made them until 2025. Given a context of ours, the transport would
            # add the public authorities to it.
            if config.ca_certs and self.pool is not None:
                self.pool.conn_kw["ssl_context"].verify_flags &= ~ssl.VERIFY_X509_STRICT

    return Node


def address(config: "NodeConfig") -> str:
    host = f"[{config.host}]" if ":" in config.host else config.host
    return f"{config.scheme}://{host}:{config.port}"


def _split(host: str, number: int, scheme: str) -> tuple[SplitResult, int]:
    is_url = "://" in host
    try:
        url = urlsplit(host if is_url else f"{scheme}://{host}")
        port = url.port or (_URL_PORTS.get(url.scheme) if is_url else _SERVER_PORT)
    except ValueError:
        port = None
    # Such an "@" is the end of a password whose ",", "/", "?" or "#" was not escaped.
    if port and "@" in ("".join(url[2:]) if is_url else host):
        raise _setting_error(
            HOSTS, f"a login in host {number} needs a full URL, and percent-encoding"
        )
    if port and url.scheme in _URL_PORTS and url.hostname:
        return url, port
    raise _setting_error(
        HOSTS, f"host {number} is neither host:port nor an http:// or https:// URL"
    )


def _login(settings: Mapping[str, Any]) -> str | None:
    username, password, key = USERNAME(settings), PASSWORD(settings), API_KEY(settings).strip()
    if key and (username or password):
        raise _setting_error(API_KEY, f"set either it or {USERNAME.name} and {PASSWORD.name}")
    if password and not username:
        raise _setting_error(PASSWORD, f"set {USERNAME.name} too")
    if not key:
        return _basic(username, password) if username else None
    if not (key.isascii() and key.isprintable()):
        raise _setting_error(API_KEY, "give the encoded key, or id:api_key")
    return f"ApiKey {_base64(key) if ':' in key else key}"


def _login_in(url: SplitResult) -> str | None:
    return _basic(unquote(url.username), unquote(url.password or "")) if url.username else None


def _basic(username: str, password: str) -> str:
    return f"Basic {_base64(f'{username}:{password}')}"


def _base64(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def _tls_options(settings: Mapping[str, Any]) -> dict[str, Any]:
    authority, certificate, key = CA_CERTS(settings), CLIENT_CERT(settings), CLIENT_KEY(settings)
    verifies = VERIFY_CERTS(settings)
    if key and not certificate:
        raise _setting_error(CLIENT_KEY, f"set {CLIENT_CERT.name} too")
    if not verifies and (authority or certificate):
        raise _setting_error(VERIFY_CERTS, "it cannot be false while a certificate is set")
    # Read now, so that a bad file stops start-up and is not taken for a server that is down.
    if authority:
        try:
            ssl.create_default_context(cafile=authority)
        except OSError:
            raise _setting_error(
                CA_CERTS, "it must name a readable file of PEM certificates"
            ) from None
    if certificate:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(certificate, key, password="")
        except OSError:
            problem = f"it and {CLIENT_KEY.name} must name a PEM certificate and its plain key"
            raise _setting_error(CLIENT_CERT, problem) from None
    return {
        "ca_certs": authority,
        "client_cert": certificate,
        "client_key": key,
        "verify_certs": verifies,
    }


def _setting_error(setting: Setting[Any], problem: str) -> ConfigurationError:
    return ConfigurationError(f"Setting {setting.name}: {problem}")

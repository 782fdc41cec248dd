"""Real headless Chromium, and a port on which each test's app is served."""

import os
import shutil
import threading
from socketserver import ThreadingMixIn
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

import pytest
from paste.urlmap import URLMap

from tests.explorer import library

_PATIENCE_MS = 30_000
_DESKTOP = {"width": 1280, "height": 720}
#: Parts of the browser that no test sees. Without them, loading a page costs half as much.
_UNUSED_FEATURES = [
    *("RenderDocument", "SpareRendererForSitePerProcess", "InitialWebUI", "WebUIReloadButton"),
    *("WebUIOmniboxPopup", "WebUIOmniboxAimPopup"),
    # Playwright's own choice, which this list replaces.
    *("AvoidUnnecessaryBeforeUnloadCheckSync", "PaintHolding", "MediaRouter", "HttpsUpgrades"),
]
_SWITCHES = [
    "--disable-gpu",
    "--disable-software-rasterizer",
    f"--disable-features={','.join(_UNUSED_FEATURES)}",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class _QuietHandler(WSGIRequestHandler):
    def log_message(self, *args):
        pass


class _Server(ThreadingMixIn, WSGIServer):
    """Serves one app after another under /api/, so that the browser keeps the scripts cached."""

    request_queue_size = 64
    daemon_threads = True  # a browser opens connections that it never uses

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _QuietHandler)
        self.base = f"http://127.0.0.1:{self.server_port}/api/"
        self.faults, self._mounted, self._busy = [], URLMap(), 0
        self._idle = threading.Condition()
        self.set_app(self._answer)

    def mount(self, app):
        """Returns once the former app has finished its requests. None mounts nothing."""
        with self._idle:
            self._mounted = URLMap()
            assert self._idle.wait_for(lambda: not self._busy, _PATIENCE_MS / 1000)
            self._mounted["/api"] = app

    def _answer(self, environ, start_response):
        def start(status, *rest):
            if status.startswith("5"):
                self.faults.append(f"{status}: {environ['PATH_INFO']}")
            return start_response(status, *rest)

        with self._idle:
            self._busy, mounted = self._busy + 1, self._mounted
        try:
            return mounted(environ, start)
        finally:
            with self._idle:
                self._busy -= 1
                self._idle.notify_all()


@pytest.fixture(scope="package")
def chromium():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if path is None:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("no Chromium (`apt-get install chromium`)")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=path, chromium_sandbox=os.geteuid() != 0, args=_SWITCHES
        )
        yield browser
        browser.close()


@pytest.fixture(scope="package")
def site(chromium):
    """The server, and one browser tab for all tests: a new one costs as much as three pages."""
    with _Server() as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        page = chromium.new_page(base_url=server.base)
        page.set_default_timeout(_PATIENCE_MS)
        page.base = server.base

        def answer(dialog):
            if dialog.type not in page.dialog_answers:
                server.faults.append(f"{dialog.type} {dialog.message}")
            return dialog.accept() if page.dialog_answers.get(dialog.type) else dialog.dismiss()

        page.on("dialog", answer)
        page.on("pageerror", lambda error: server.faults.append(error.stack))
        page.on("console", lambda said: _is_fault(said) and server.faults.append(said.text))
        yield server, page
        page.close()
        server.shutdown()


@pytest.fixture
def browse(site, make_api):
    """`browse(api)` gives a page whose relative URLs lead to the app, under /api/.

    A script error, a 5xx, or a breach of the security policy, such as a foreign request, fails the
    test. So does a dialog of the browser's own, unless `page.dialog_answers` has its type.
    """
    server, page = site
    server.faults, page.dialog_answers = [], {}

    def open_page(api, viewport=_DESKTOP):
        server.mount(api.app)
        if viewport != page.viewport_size:
            page.set_viewport_size(viewport)
        return page

    yield open_page
    page.dialog_answers["beforeunload"] = True
    page.unroute_all()
    page.goto("/blank")  # of the same origin, so that its storage can be cleared
    page.evaluate("localStorage.clear(), sessionStorage.clear()")
    page.emulate_media(color_scheme="light")
    page.context.clear_cookies()
    server.mount(None)
    assert server.faults == []


def _is_fault(message):
    is_refusal = "the server responded with a status" in message.text
    return message.type == "error" and not is_refusal


@pytest.fixture
def make_library(make_api, eng):
    """`make_library(configure=None, **settings)` gives the library's WebTest client."""

    def make(configure=None, **settings):
        models = library.declare(eng)

        def add(config, root):
            library.add_resources(root, models)
            if configure:
                configure(config, root, models)

        return make_api(add, **{**library.EXPLORER, **settings})

    return make

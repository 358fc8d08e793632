import threading

import pytest

from gaussbp.visual.play.server import Server


@pytest.fixture
def running():
    """Runs a server until the test ends."""
    started = []

    def run(server):
        started.append((server, threading.Thread(target=server.serve_forever, args=[0.01])))
        started[-1][1].start()
        return server

    yield run
    for server, thread in started:
        server.shutdown()
        thread.join()
        server.server_close()


@pytest.fixture
def serve(running):
    return lambda playground: running(Server(playground._session))


@pytest.fixture
def browse(browser):
    """Opens an address. Afterwards, the console must be empty and no other host was asked."""
    troubles, contexts = [], []

    def open_page(url, **options):
        options = {"viewport": {"width": 1280, "height": 720}} | options
        contexts.append(context := browser.new_context(**options))
        context.set_default_timeout(60_000)
        context.route(
            lambda address: not address.startswith("http://127.0.0.1:"),
            lambda route: (troubles.append(route.request.url), route.abort()),
        )
        page = context.new_page()
        page.on("console", lambda m: open_page.hears(m) and troubles.append((m.text, m.location)))
        page.on("pageerror", troubles.append)
        page.goto(url)
        return page

    open_page.hears = lambda message: True
    yield open_page
    for context in contexts:
        context.close()
    assert troubles == []

"""How fast the playground follows a drag: python examples/benchmarks/playground.py.

The clock runs in Chromium, from the pointer's event until the answer is drawn and laid out. Beside
it stand the processor times of the page and of Python, which a busy machine inflates less.
With --picture FILE, it takes the README's screenshot instead. It needs Playwright and Chromium.
"""

import argparse
import math
import shutil
import statistics
import tempfile
import threading
import time
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
from playwright.sync_api import sync_playwright

import gaussbp as gbp
from gaussbp.visual.play.server import Server

IDLE = "body[aria-busy=false] main"

# Resolves once the next move of the pointer has been answered.
CLOCK = """() => {
  window.lap = new Promise((resolve) => {
    let began;
    const start = () => { began = performance.now(); };
    addEventListener("pointermove", start, { once: true, capture: true });
    new MutationObserver((_, observer) => {
      if (document.body.ariaBusy === "true") return;
      observer.disconnect();
      document.body.offsetHeight;
      resolve(performance.now() - began);
    }).observe(document.body, { attributeFilter: ["aria-busy"] });
  });
}"""


class Files(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


def model(shape, nodes, dim):
    """So many latent nodes, each with a factor that defines it and a datum."""
    g, rng, later = gbp.FactorGraph(), np.random.default_rng(0), np.arange(1, nodes)
    x = g.add_variable("x", size=nodes, dim=dim)
    g.add_factor(x[1:], mean=x[rng.integers(0, later) if shape == "tree" else later - 1], var=1)
    if shape == "ring":
        g.observe(x[0] - x[-1], var=1, name="closure")
    g.observe(x.coords[0], rng.normal(size=nodes).cumsum(), var=1, name="y")
    g.add_factor(x[0], var=4, name="start")
    return g


@contextmanager
def opened(browser, playground, pyodide=None):
    with tempfile.TemporaryDirectory() as folder:
        if pyodide:
            playground.export(folder, pyodide=pyodide)
            server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Files, directory=folder))
            url = f"http://127.0.0.1:{server.server_port}/"
        else:
            url = (server := Server(playground._session)).url
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with server, browser.new_context(viewport={"width": 1280, "height": 720}) as context:
            context.set_default_timeout(120_000)
            (page := context.new_page()).goto(url)
            page.wait_for_selector(IDLE)
            yield page
            server.shutdown()


def press(page, button, times):
    for _ in range(times):
        page.get_by_role("button", name=button, exact=True).click()
        page.wait_for_selector(IDLE)


def drag(page, moves):
    """Medians in ms: the wait, and the processor times of the page and of this process's server."""
    tools = page.context.new_cdp_session(page)
    tools.send("Performance.enable", {"timeDomain": "threadTicks"})

    def clocks():
        found = {m["name"]: m["value"] for m in tools.send("Performance.getMetrics")["metrics"]}
        return np.array([found["TaskDuration"], time.process_time() - time.thread_time()]) * 1e3

    handle = page.get_by_label("Value of y[0]", exact=True)
    handle.hover(force=True)
    box, laps = handle.bounding_box(), []
    page.mouse.down()
    for k in range(-5, moves):  # the first five warm it up
        page.evaluate(CLOCK)
        before = clocks()
        page.mouse.move(box["x"] + 30 + 10 * (k % 3), box["y"] + 30 + 10 * (k % 3))
        laps.append([page.evaluate("lap"), *(clocks() - before)])
    return [statistics.median(column) for column in zip(*laps[5:], strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=50, help="variables and factors together")
    parser.add_argument("--moves", type=int, default=12)
    parser.add_argument("--pyodide", metavar="FOLDER", help="time the static site, with this copy")
    parser.add_argument("--picture", metavar="FILE")
    args = parser.parse_args()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        if args.picture:
            with opened(browser, gbp.play("kalman")) as page:
                press(page, "Step", 20)
                page.mouse.move(0, 0)
                page.screenshot(path=args.picture, animations="disabled")
            return
        columns = ["wait", "page"] if args.pyodide else ["wait", "page", "server"]
        print(f"{'ms':34}", *(f"{title:>6}" for title in columns))
        for shape, dim in [("chain", 1), ("chain", 2), ("tree", 1), ("ring", 1)]:
            for steps in (0, 30):
                playground = gbp.play(model(shape, math.ceil(args.nodes / 3), dim))
                with opened(browser, playground, args.pyodide) as page:
                    press(page, "Step", steps)
                    name = f"{shape} of dim {dim}, {steps} messages sent"
                    times = drag(page, args.moves)[: len(columns)]
                    print(f"{name:34}", *(f"{ms:6.0f}" for ms in times), flush=True)


if __name__ == "__main__":
    main()

"""The same work in Chromium: from the command, as a static site, and in JupyterLab."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import pytest

import gaussbp as gbp
from gaussbp.visual.play.scenes import SCENES
from tests.visual.play.asking import Client
from tests.visual.play.driving import Student, work_through


@contextmanager
def program(*words, **options):
    """Runs a module until the block ends. Gives it, and the first address that it prints."""
    command = [sys.executable, "-m", *words]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    ) as process:
        try:
            found = (re.search(r"http://127\.0\.0\.1:\d+/\S*", line) for line in process.stdout)
            yield process, next(filter(None, found))[0]
        finally:
            process.terminate()


def once_it_listens(address):
    """JupyterLab prints its address first."""
    for _ in range(300):
        with suppress(ConnectionRefusedError):
            return socket.create_connection(("127.0.0.1", urlsplit(address).port)).close()
        time.sleep(0.2)


def run_cell(page, number, output):
    """On a busy machine JupyterLab may change kernels as it starts, and lose what was sent."""
    from playwright.sync_api import TimeoutError

    for _ in range(3):
        page.wait_for_selector("#jp-main-statusbar :text('| Idle')")
        page.locator(".jp-InputArea-editor").nth(number).click()
        page.keyboard.press("Shift+Enter")
        with suppress(TimeoutError):
            return page.wait_for_selector(f".jp-OutputArea {output}", timeout=40_000)
    raise AssertionError(f"Cell {number} showed nothing but: {page.inner_text('.jp-Notebook')}")


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.mark.thorough
def test_from_the_command(browse, tmp_path):
    hear_ctrl_c = partial(signal.signal, signal.SIGINT, signal.default_int_handler)
    words = "gaussbp", "play", "three-variables", "--no-browser"
    with program(*words, preexec_fn=hear_ctrl_c) as (process, address):
        g = work_through(Student(page := browse(address)), tmp_path)
        page.reload()
        Student(page).assert_shows(g)
        process.send_signal(signal.SIGINT)
        assert process.stdout.read() == "Press Ctrl-C to stop it.\nThe playground has stopped.\n"
        assert process.wait() == 0


@pytest.mark.thorough
def test_as_a_static_site(browse, running, tmp_path):
    if not (pyodide := os.environ.get("GAUSSBP_PYODIDE")):
        pytest.skip("set GAUSSBP_PYODIDE to a copy of Pyodide, as .ci/run does, to test the site")
    gbp.play("kalman").export(tmp_path / "course", pyodide=pyodide)
    server = running(ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=tmp_path)))
    student = Student(browse(f"http://127.0.0.1:{server.server_port}/course/#three-variables"))
    work_through(student, tmp_path)
    for name in SCENES:
        student.named("Scene").select_option(name)
        student.wait()
        post = gbp.infer(gbp.clump(gbp.play(name).graph), engine="reference")
        assert float(student.text("#evidence").replace("−", "-")) == pytest.approx(
            post.log_evidence, 1e-5
        )
        if name != "blank":
            student.press("Step", "Draws")
    student.frame.locator("#file").set_input_files(tmp_path / "saved.json")
    student.frame.wait_for_selector("#rows tr")
    student.assert_shows(gbp.load(tmp_path / "saved.json"))
    student.press("Step", "Variable c")
    student.named("Observed value").fill("99")
    student.keys("Enter")
    assert "'y'" in student.text("#trouble")


@pytest.mark.thorough
def test_in_jupyterlab(browse, tmp_path):
    pytest.importorskip("jupyterlab", reason="the extra `dev` has it")
    sources = (
        "import gaussbp as gbp\nplayground = gbp.play('three-variables')\nplayground",
        "gbp.save(playground.graph, 'edited.json')\nprint('sa' + 'ved')",
    )
    empty = {"cell_type": "code", "metadata": {}, "outputs": [], "execution_count": None}
    notebook = {"cells": [empty | {"source": source} for source in sources]}
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    notebook |= {"metadata": kernel, "nbformat": 4, "nbformat_minor": 4}
    (tmp_path / "class.ipynb").write_text(json.dumps(notebook))
    folders = "JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"
    env = os.environ | {name: str(tmp_path / f".{name}") for name in folders}
    env |= {"PYTHONPATH": os.path.dirname(gbp.__path__[0]), "JUPYTER_TOKEN": os.urandom(16).hex()}
    options = (
        "--no-browser --allow-root --ip=127.0.0.1 --port=0 "
        "--LabApp.news_url=None --LabApp.extension_manager=readonly "
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"
    )
    # JupyterLab itself has much to say, and reports each of its own requests that fails.
    browse.hears = lambda said: (
        said.type == "error" and "/api/" not in said.text + said.location["url"]
    )
    with program("jupyterlab", *options.split(), cwd=tmp_path, env=env) as (_, address):
        home, token = address.partition("/lab")[0], f"?token={env['JUPYTER_TOKEN']}"
        once_it_listens(address)
        size = {"width": 1500, "height": 1200}
        page = browse(f"{home}/doc/tree/class.ipynb{token}", viewport=size)
        student = Student(page, run_cell(page, 0, "iframe").content_frame())
        g = work_through(student, tmp_path)
        run_cell(page, 1, ":text('saved')")
        student.assert_shows(g)
        student.assert_shows(gbp.load(tmp_path / "edited.json"))
        page.close()


WITH_NUMPY_ALONE = """
import sys
sys.modules.update(dict.fromkeys(["scipy", "numba", "pandas", "threadpoolctl", "graphviz"]))
import gaussbp as gbp
gbp.graph.traversal._IN_A_BROWSER = True
session = gbp.play("three-variables")._session
for request in sys.stdin:
    print(session.answer(request))
"""


@pytest.mark.thorough
def test_numpy_alone_gives_the_same_answers():
    """What the site needs, with no need of Pyodide."""
    edits = [
        {"do": "set", "name": "b", "value": [2]},  # a parent that is observed
        {"do": "sweep"},
        {"do": "scale", "name": "f_b", "scale": 0},
        {"do": "scale", "name": "f_a", "scale": 0},  # a contradiction
        {"do": "scene", "name": "robot"},
        {"do": "set", "name": "x[2]", "value": [None, 1]},
        {"do": "sweep"},
        {"do": "python"},
        {"do": "file"},
    ]
    client, requests = Client("three-variables"), [json.dumps(edit) for edit in edits]
    command = [sys.executable, "-c", WITH_NUMPY_ALONE]
    answers = subprocess.check_output(command, input="\n".join(requests), text=True).splitlines()
    for edit, answer in zip(edits, answers, strict=True):
        assert json.loads(answer) | {"stamp": ""} == client(**edit) | {"stamp": ""}


def test_a_notebook_without_anywidget_is_told_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "anywidget", None)
    assert "install anywidget" in gbp.play()._repr_mimebundle_()["text/plain"]

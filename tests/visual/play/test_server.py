"""The guards of the server that each test starts, and the command."""

import json
import socket
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import pytest

import gaussbp as gbp
from gaussbp.cli.main import main
from gaussbp.visual.play import site
from gaussbp.visual.play.server import MOST_CONNECTIONS
from tests.visual import models
from tests.visual.play.asking import Client

EDIT = json.dumps({"do": "set", "name": "y", "value": [9]})


def request(server, method="POST", path=None, **changes):
    own = "{}:{}".format(*server.server_address)
    headers = {"Host": own, "Origin": f"http://{own}", "Content-Type": "application/json"}
    headers |= {key.replace("_", "-"): value for key, value in changes.items()}
    headers = {key: value for key, value in headers.items() if value is not None}
    with closing(HTTPConnection(*server.server_address, timeout=20)) as connection:
        connection.request(method, path or server.path, EDIT.encode(), headers)
        return connection.getresponse().status


def test_the_server_answers_its_own_page_on_loopback(serve):
    server, other = serve(playground := gbp.play()), serve(gbp.play())
    assert server.server_address[0] == "127.0.0.1"
    assert server.path != other.path
    assert request(server) == 200
    assert playground.graph["y"].observed == 9


@pytest.mark.parametrize(
    ("status", "changes"),
    [
        (404, {"path": "/"}),
        (404, {"path": "/" + "a" * 32 + "/"}),
        (404, {"method": "GET", "path": "/../pyproject.toml"}),
        (403, {"Host": "elsewhere.invalid", "Origin": "http://elsewhere.invalid"}),
        (403, {"method": "GET", "Host": "elsewhere.invalid", "Origin": None}),
        (403, {"Origin": "http://elsewhere.invalid"}),
        (403, {"Origin": "null"}),
        (403, {"Origin": None}),
        (415, {"Content_Type": "text/plain"}),
        (411, {"Content_Length": "-1"}),
        (413, {"Content_Length": str(2**20 + 1)}),
        (501, {"method": "PUT"}),
    ],
    ids=str,
)
def test_the_server_refuses_all_else(serve, status, changes):
    assert request(serve(playground := gbp.play()), **changes) == status
    assert playground.graph["y"].observed == 3


def test_the_server_limits_its_connections(serve):
    server = serve(gbp.play())
    with ExitStack() as stack:
        for _ in range(MOST_CONNECTIONS + 1):
            last = stack.enter_context(socket.create_connection(server.server_address, 20))
        assert last.recv(1) == b""


def test_the_command_exports_a_file_with_its_covariances(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    g = models.awkward_names()
    g.observe(g["root"], 1, var=gbp.Covariance("r"))
    gbp.save(g, "g.json")
    for _ in range(2):
        assert main(["play", "g.json", "--covariance", "r=3", "--export", "out"]) == 0
    setup = json.loads((tmp_path / "out/playground.json").read_text())
    assert setup["pyodide"].endswith(f"/v{site.PYODIDE}/full/")
    answer = json.loads(site.session_of(setup["model"]).answer('{"do": "look"}'))
    assert answer | {"stamp": ""} == Client(g, covariances={"r": 3})() | {"stamp": ""}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("kalmann", "no scene 'kalmann'"),
        ("missing.json", "No such file"),
        ("--port 70000", "at most 65535"),
        ("--pyodide here", "needs it"),
        ("--export out --pyodide .", "has no pyodide.mjs"),
        ("--export .", "would be overwritten"),
    ],
)
def test_the_command_fails_in_one_line_and_writes_nothing(
    words, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "index.html").write_text("mine")
    assert main(["play", "--no-browser", *words.split()]) == 1
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]

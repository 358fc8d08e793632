"""The page: one HTML text, the same everywhere but for the script that carries its requests."""

import base64
import hashlib
from importlib.resources import files
from string import Template

_PICTURES = "graph", "labels", "axes", "plots", "plot"
_SCRIPTS = "tools", *_PICTURES, "sliders", "inspector", "messages", "app"


def asset(name: str) -> str:
    return files(__package__).joinpath("web", name).read_text("utf-8")


def page(carrier: str) -> str:
    """`carrier` is "server", "notebook" or "site"."""
    script = "\n".join(asset(f"{name}.js") for name in (f"to_{carrier}", *_SCRIPTS))
    script = f'"use strict";\n{script}'
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
    policy += f"; script-src 'sha256-{digest}'"
    policy += {"server": "; connect-src 'self'", "site": "; worker-src 'self'"}.get(carrier, "")
    shared = files("gaussbp.visual.page").joinpath("parts.css").read_text("utf-8")
    return Template(asset("play.html")).substitute(
        policy=policy, style=shared + asset("play.css"), script=script
    )

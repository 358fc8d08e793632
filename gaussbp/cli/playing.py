"""`gaussbp play`."""

import argparse
import os

from gaussbp._util.text import printable
from gaussbp.cli.covariances import add_covariance_option, given_values
from gaussbp.errors import ModelError
from gaussbp.graph.reading import load
from gaussbp.visual.play.playground import play


def add_play_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "start", nargs="?", metavar="FILE|SCENE", help="a model file, or a scene such as kalman"
    )
    parser.add_argument("--port", type=int, metavar="N", help="default: any that is free")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    parser.add_argument("--export", metavar="FOLDER", help="write a static site, and serve nothing")
    parser.add_argument(
        "--pyodide", metavar="FOLDER", help="a local copy for the site to take in; default: its CDN"
    )
    add_covariance_option(parser)


def run_play(args: argparse.Namespace) -> str:
    if args.export is None and args.pyodide is not None:
        raise ModelError("--pyodide is an option of --export, and needs it.")
    if args.export is not None and args.port is not None:
        raise ModelError("--export serves nothing, so it takes no --port.")
    start = args.start
    if start is not None and _is_file(start):
        start = load(start)
    playground = play(start, covariances=given_values(args.covariance))
    if args.export is not None:
        index = playground.export(args.export, pyodide=args.pyodide)
        return f"The site is in {printable(str(index.parent))}. Put that folder on any web server."
    playground.serve(args.port or 0, browser=not args.no_browser)
    return "The playground has stopped."


def _is_file(word: str) -> bool:
    """No scene's name has a dot or a slash in it."""
    return os.path.isfile(word) or any(sign in word for sign in (".", "/", os.sep))

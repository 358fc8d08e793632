"""Arguments in; a result, or one message and a non-zero exit, out."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, get_args

from gaussbp import __version__
from gaussbp._util.text import counted, printable
from gaussbp.cli.clumping import add_clump_options, model_in
from gaussbp.cli.covariances import add_covariance_option, covariance_values
from gaussbp.cli.demo import FOLDER, demonstrate, illustrate
from gaussbp.cli.fitting import add_fit_options, run_fit
from gaussbp.cli.pictures import add_options, run_draw, run_explain
from gaussbp.cli.playing import add_play_options, run_play
from gaussbp.cli.report import as_json, as_table
from gaussbp.engines.interface import EngineName
from gaussbp.errors import GaussBPError
from gaussbp.graph.clumping.graph import report
from gaussbp.graph.tree import check_tree
from gaussbp.graph.writing import save
from gaussbp.inference.posterior import infer
from gaussbp.visual.schools import eight_schools


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not crash a narrow console
    args = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.simplefilter("default", RuntimeWarning)
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            print(args.run(args), flush=True)
    except BrokenPipeError:  # as in `gaussbp infer FILE | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except GaussBPError as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except MemoryError:
        return _fail("There is not enough free memory for this model.")
    return 0


def _tell(message: str) -> None:
    print(f"gaussbp: {printable(message)}", file=sys.stderr)


def _fail(message: str) -> int:
    _tell(message)
    return 1


def _parser() -> argparse.ArgumentParser:
    # Without abbreviations, a flag added later cannot change what an old command line means.
    parser = argparse.ArgumentParser(
        prog="gaussbp", description="Exact inference on Gaussian trees.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"gaussbp {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(run=run)
        return added

    demo = command("demo", _demo, "solve the eight-schools model, and write its picture and page")
    demo.add_argument("--save", metavar="FILE", help="also write the model to this file")
    demo.add_argument(
        "-o", "--output", metavar="FOLDER", help=f"for the picture and page; default: {FOLDER}"
    )
    add_fit_options(command("fit", run_fit, "fit a multilevel model to a table"))
    check = command("check", _check, "check that a model file is valid and is a tree")
    solve = command("infer", _infer, "print the posterior of a model file")
    picture = command("draw", run_draw, "draw a model file")
    page = command("explain", run_explain, "write a page that steps through belief propagation")
    add_play_options(command("play", run_play, "open the playground in a browser"))
    for reader in (check, solve, picture, page):
        reader.add_argument("file", metavar="FILE", help="a model in gaussbp's JSON format")
        add_clump_options(reader, "merge the nodes on cycles, to get a tree")
    solve.add_argument("--json", action="store_true", help="print JSON instead of a table")
    solve.add_argument("--engine", choices=get_args(EngineName), default="auto")
    solve.add_argument(
        "--variable",
        action="append",
        metavar="NAME",
        help="report only this variable; may be repeated",
    )
    add_options(picture, page)
    for solver in (solve, picture, page):
        add_covariance_option(solver)
    return parser


def _demo(args: argparse.Namespace) -> str:
    graph = eight_schools()
    if args.save is not None:
        save(graph, args.save)
    picture, page = illustrate(graph, args.output)
    lines = [
        f"{demonstrate(graph)}\n",
        f"The picture is in {printable(str(picture))}.",
        f"Open {printable(str(page))} in a browser to step through the messages.",
    ]
    if args.save is not None:
        lines.append(f"The model is in {printable(args.save)}.")
    return "\n".join(lines)


def _check(args: argparse.Namespace) -> str:
    graph = model_in(args)
    check_tree(graph)
    flat = graph._flat()
    nodes, factors = flat.shown, int(flat.defined.sum())
    size = f"{counted(nodes, 'variable node')} and {counted(factors, 'factor node')}"
    if flat.clumps is not None:
        return "\n".join([f"{printable(args.file)} is a valid model: {size}.", *report(flat)])
    return f"{printable(args.file)} is a valid model without cycles: {size}."


def _infer(args: argparse.Namespace) -> str:
    graph = model_in(args)
    values = covariance_values(graph, args.covariance)
    latent = [variable for variable in graph.variables.values() if variable._is_latent]
    chosen = latent if args.variable is None else [graph[name] for name in args.variable]
    post = infer(graph, covariances=values, engine=args.engine)
    return (as_json if args.json else as_table)(post, chosen)

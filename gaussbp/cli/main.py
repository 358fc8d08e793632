"""Arguments in; a result, or one message and a non-zero exit, out."""

import argparse
import io
import json
import os
import sys
from collections.abc import Sequence
from typing import Any, get_args

from gaussbp import __version__
from gaussbp._text import counted, printable
from gaussbp.cli.demo import demonstrate, eight_schools
from gaussbp.cli.report import as_json, as_table
from gaussbp.errors import GaussBPError, ModelError
from gaussbp.graph.reading import load
from gaussbp.graph.tree import check_tree
from gaussbp.graph.writing import save
from gaussbp.inference.posterior import infer
from gaussbp.inference.solution import EngineName


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not crash a narrow console
    args = _parser().parse_args(argv)
    try:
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


def _fail(message: str) -> int:
    print(f"gaussbp: {printable(message)}", file=sys.stderr)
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

    demo = command("demo", _demo, "solve the eight-schools model")
    demo.add_argument("--save", metavar="FILE", help="also write the model to this file")
    check = command("check", _check, "check that a model file is valid and is a tree")
    solve = command("infer", _infer, "print the posterior of a model file")
    for reader in (check, solve):
        reader.add_argument("file", metavar="FILE", help="a model in gaussbp's JSON format")
    solve.add_argument("--json", action="store_true", help="print JSON instead of a table")
    solve.add_argument("--engine", choices=get_args(EngineName), default="auto")
    solve.add_argument(
        "--variable",
        action="append",
        metavar="NAME",
        help="report only this variable; may be repeated",
    )
    solve.add_argument(
        "--covariance",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="the value of an unknown covariance: a number or a JSON matrix; may be repeated",
    )
    return parser


def _demo(args: argparse.Namespace) -> str:
    graph = eight_schools()
    if args.save is None:
        return demonstrate(graph)
    save(graph, args.save)
    return f"{demonstrate(graph)}\n\nThe model is in {printable(args.save)}."


def _check(args: argparse.Namespace) -> str:
    graph = load(args.file)
    check_tree(graph)
    flat = graph._flat()
    nodes, factors = len(flat.dim), int(flat.defined.sum())
    return (
        f"{printable(args.file)} is a valid model without cycles: "
        f"{counted(nodes, 'variable node')} and {counted(factors, 'factor node')}."
    )


def _infer(args: argparse.Namespace) -> str:
    graph, values = load(args.file), _covariances(args.covariance)
    for name in graph.covariances:
        if name not in values and values.keys() <= graph.covariances.keys():
            raise ModelError(
                f"The covariance {name!r} has no value. Pass --covariance {name}=VALUE."
            )
    latent = [variable for variable in graph.variables.values() if variable._is_latent]
    chosen = latent if args.variable is None else [graph[name] for name in args.variable]
    post = infer(graph, covariances=values, engine=args.engine)
    return (as_json if args.json else as_table)(post, chosen)


def _covariances(assignments: Sequence[str]) -> dict[str, Any]:
    values = {}
    for assignment in assignments:
        name, _, text = assignment.rpartition("=")
        if name in values:
            raise ModelError(f"--covariance gives {name!r} twice.")
        try:
            values[name] = json.loads(text) if "[" in text else float(text)
        except (ValueError, RecursionError):
            name = ""
        if not name:
            raise ModelError(
                f"Cannot read --covariance {assignment!r:.60}. "
                "Write it as tau2=25 or Q=[[1,0],[0,2]]."
            )
    return values

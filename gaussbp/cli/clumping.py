"""`--clump` and `--max-dim`."""

import argparse

from gaussbp.errors import ModelError
from gaussbp.graph.clumping.graph import Clumped, clump
from gaussbp.graph.clumping.search import MAX_DIM
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.reading import load


def add_clump_options(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--clump", action="store_true", help=purpose)
    parser.add_argument(
        "--max-dim", type=int, metavar="N", help=f"of a merged node; default: {MAX_DIM}"
    )


def max_dim(args: argparse.Namespace, default: int = MAX_DIM) -> int:
    if args.max_dim is not None and not args.clump:
        raise ModelError("--max-dim is the limit on --clump, and needs it.")
    return default if args.max_dim is None else int(args.max_dim)


def model_in(args: argparse.Namespace) -> FactorGraph:
    """The model in the file, clumped if the file or the command says so."""
    graph = load(args.file)
    limit = max_dim(args, graph._max_dim if isinstance(graph, Clumped) else MAX_DIM)
    return clump(graph, limit) if args.clump else graph

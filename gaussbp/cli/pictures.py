"""`gaussbp draw` and `gaussbp explain`."""

import argparse
import re
from pathlib import Path
from typing import Any, get_args

import numpy as np

from gaussbp._util.text import printable
from gaussbp.cli.clumping import model_in
from gaussbp.cli.covariances import covariance_values
from gaussbp.errors import ModelError, NotATreeError
from gaussbp.graph.factors import FactorNode
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.names import Names, NodeLike
from gaussbp.graph.tree import check_tree
from gaussbp.inference.loopy.run import loopy
from gaussbp.inference.passing import MessagePassing, TwoPass
from gaussbp.inference.posterior import infer
from gaussbp.inference.schedules import BackwardSampling, Flooding, Random, Residual
from gaussbp.visual.figure.details import Detail
from gaussbp.visual.figure.draw import MOST_NODES, View, draw
from gaussbp.visual.figure.layout import Direction
from gaussbp.visual.page.explain import explain

_SCHEDULES = "two-pass", "flooding", "random", "residual", "backward-sampling"
_SLICE = re.compile(r"(.+)\[(-?[0-9]{1,18})?:(-?[0-9]{1,18})?\]", re.DOTALL)


def add_options(picture: argparse.ArgumentParser, page: argparse.ArgumentParser) -> None:
    formats = ".svg, .png, .pdf, .dot, .gv, .tex or .tikz; default: FILE's name with .svg"
    picture.add_argument("-o", "--output", metavar="OUT", help=formats)
    picture.add_argument("--view", choices=get_args(View), default="factor")
    picture.add_argument(
        "--plates", action=argparse.BooleanOptionalAction, help="one node for each variable"
    )
    moments = picture.add_mutually_exclusive_group()
    moments.add_argument("--posterior", action="store_true", help="write mean ± sd on the nodes")
    moments.add_argument("--loopy", action="store_true", help="the same, by loopy propagation")
    picture.add_argument("--messages", choices=_SCHEDULES, help="number this schedule's messages")
    picture.add_argument("--cycle", action="store_true", help="highlight a cycle, if there is one")
    picture.add_argument(
        "--details",
        nargs="*",
        choices=get_args(Detail),
        help="write these on the nodes; with none named, all",
    )
    picture.add_argument("--around", metavar="NODE", help="the centre of a folded picture")
    picture.add_argument(
        "--max-nodes", type=int, default=MOST_NODES, metavar="N", help="fold a graph with more"
    )
    picture.add_argument("--no-legend", action="store_true")

    page.add_argument("-o", "--output", metavar="OUT", help="default: FILE's name with .html")
    page.add_argument("--schedule", choices=_SCHEDULES, default="two-pass", help="to open on")
    page.add_argument(
        "--part",
        action="append",
        metavar="NODES",
        help="only these nodes, such as y[3] or y[:5], and their ancestors; may be repeated",
    )
    page.add_argument(
        "--damping", type=float, default=0.0, metavar="D", help="for a graph with cycles"
    )
    page.add_argument("--draws", type=int, default=5, metavar="N", help="in backward sampling")
    page.add_argument("--title", help="default: FILE's name")
    for parser in (picture, page):
        parser.add_argument("--root", metavar="NODE", help="where the inward messages end")
        parser.add_argument("--seed", type=int, default=0, help="for whatever is random")
        parser.add_argument("--direction", choices=get_args(Direction), default="down")
        parser.add_argument(
            "--position",
            action="append",
            default=[],
            metavar="NODE=X,Y",
            help="where a node goes, in any units; may be repeated",
        )
        names = parser.add_mutually_exclusive_group()
        names.add_argument("--no-typeset", action="store_true", help="leave names as typed")
        names.add_argument("--tex", action="store_true", help="set $...$ in names as mathematics")


def run_draw(args: argparse.Namespace) -> str:
    graph, cycle, remark = model_in(args), None, ""
    output = _output(args, ".svg")
    if args.cycle:
        try:
            check_tree(graph)
            remark = " The graph has no cycle."
        except NotATreeError as error:
            cycle = error
    solves = args.posterior or args.loopy or args.messages
    values = covariance_values(graph, args.covariance) if solves else None
    passing = None
    if args.messages:
        passing = MessagePassing(graph, values, cycles=True).run(_schedule(args.messages, args, 1))
    beliefs = loopy(graph, covariances=values) if args.loopy else None
    draw(
        graph,
        args.view,
        plates=args.plates,
        posterior=infer(graph, values) if args.posterior else beliefs,
        messages=passing,
        highlight=cycle,
        positions=dict(map(_position, args.position)),
        direction=args.direction,
        around=args.around,
        max_nodes=args.max_nodes,
        details=args.details or args.details is not None,
        typeset="tex" if args.tex else not args.no_typeset,
        legend=not args.no_legend,
    ).save(output)
    return f"The picture is in {printable(output)}.{remark}"


def run_explain(args: argparse.Namespace) -> str:
    graph = model_in(args)
    output = _output(args, ".html")
    explain(
        graph,
        None if args.schedule == "two-pass" else _schedule(args.schedule, args, args.draws),
        covariances=covariance_values(graph, args.covariance),
        root=args.root,
        part=args.part and [key for text in args.part for key in _nodes(graph, text)],
        damping=args.damping,
        draws=args.draws,
        rng=args.seed,
        title=Path(args.file).stem if args.title is None else args.title,
        positions=dict(map(_position, args.position)),
        direction=args.direction,
        typeset="tex" if args.tex else not args.no_typeset,
    ).save(output)
    return f"Open {printable(output)} in a browser."


def _output(args: argparse.Namespace, suffix: str) -> str:
    output: str = Path(args.file).stem + suffix if args.output is None else args.output
    if Path(output).exists() and Path(output).samefile(args.file):
        raise ModelError(f"{output} is the model itself. Name another file with --output.")
    return output


def _schedule(name: str, args: argparse.Namespace, draws: int) -> Any:
    sampling = BackwardSampling(draws, args.seed, args.root)
    schedules = TwoPass(args.root), Flooding(), Random(args.seed), Residual(), sampling
    return schedules[_SCHEDULES.index(name)]


def _position(text: str) -> tuple[str, tuple[float, float]]:
    name, _, point = text.rpartition("=")
    try:
        x, y = map(float, point.split(","))
    except ValueError:
        raise ModelError(f"Cannot read --position {text!r:.60}. Write it as mu=0,1.5.") from None
    return name, (x, y)


def _nodes(graph: FactorGraph, text: str) -> list[NodeLike]:
    """A name, or else a slice of a plate or of a factor. A label such as "1:2" goes first."""
    names = Names(flatten(graph, clumped=False))
    try:
        return [text if names.factor_nodes(text) else names.members(text)]
    except ModelError:
        if not (match := _SLICE.fullmatch(text)):
            raise
    span = slice(*(end and int(end) for end in match.groups()[1:]))
    if (found := names.factor_nodes(match[1])) is None:
        return [graph[match[1]][span]]
    factor = found[0]
    numbers = np.intersect1d(factor._kept, np.arange(factor._written._count)[span])
    return [FactorNode(factor, number) for number in numbers.tolist()]

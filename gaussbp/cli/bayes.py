"""The options of `gaussbp fit --bayes`."""

import argparse
import ast
from typing import Any

from gaussbp import priors
from gaussbp._util.arrays import suggest
from gaussbp._util.files import at
from gaussbp.errors import ModelError
from gaussbp.learning.priors.kinds import Prior

_KINDS = [name for name in priors.__all__ if name != "LogDensity"]
_COUNTS = {
    "draws": "in each chain; default: 1000",
    "chains": "default: 4",
    "warmup": "steps before the draws; default: 200 (marginal) or 500 (gibbs)",
    "seed": "the same seed gives the same draws",
    "workers": "processes; by default, a long run takes all cores",
}


def add_bayes_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sampling the posterior").add_argument
    add("--bayes", action="store_true", help="draw by MCMC, in place of a point estimate")
    add(
        "--prior",
        action="append",
        metavar="NAME=PRIOR",
        help='such as "school=HalfT(3, 2.5)"; unnamed, for every covariance; may be repeated',
    )
    for name, words in _COUNTS.items():
        add(f"--{name}", type=int, metavar="N", help=words)


def sampler_options(args: argparse.Namespace) -> dict[str, Any] | None:
    """The arguments of `mcmc`, with a prior that has no name under None. None without --bayes."""
    given = {name: value for name in _COUNTS if (value := getattr(args, name)) is not None}
    is_estimate = args.method in ("reml", "ml")
    if not args.bayes:
        if flags := [*given, *["prior"] * bool(args.prior)]:
            raise ModelError(f"--{flags[0]} needs --bayes.")
        if args.method and not is_estimate:
            raise ModelError(f"--method {args.method} needs --bayes.")
        return None
    if is_estimate:
        raise ModelError(f"With --bayes, --method is auto, gibbs or marginal, not {args.method}.")
    chosen: dict[str | None, Prior] = {}
    for text in args.prior or ():
        with at(f"--prior {text}"):
            name, prior = _named_prior(text)
            if name in chosen:
                raise ModelError("There is another for the same name.")
        chosen[name] = prior
    return {
        "rng": given.pop("seed", None),
        "method": args.method or "auto",
        "priors": chosen,
    } | given


def _named_prior(text: str) -> tuple[str | None, Prior]:
    """A name may hold equals signs, and so may a prior: the split is the first that parses."""
    for start in (0, *(k + 1 for k, letter in enumerate(text) if letter == "=")):
        try:
            call = ast.parse(text[start:].strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            continue
        if isinstance(call, ast.Call):
            return text[: start - 1].strip() if start else None, _value(call)
    raise ModelError('Write it as NAME=PRIOR, as in "school=HalfT(3, 2.5)".')


def _value(node: ast.expr) -> Any:
    """A prior, or a literal. Nothing is evaluated."""
    if not isinstance(node, ast.Call):
        try:
            return ast.literal_eval(node)
        except (ValueError, TypeError):
            raise ModelError("A prior takes only numbers, and lists of them.") from None
    if (kind := ast.unparse(node.func)) not in _KINDS:
        hint = suggest(kind, _KINDS) or f" There are {', '.join(_KINDS)}."
        raise ModelError(f"There is no prior {kind!r}.{hint}")
    named = {str(keyword.arg): _value(keyword.value) for keyword in node.keywords}
    try:
        return getattr(priors, kind)(*map(_value, node.args), **named)
    except TypeError as error:
        raise ModelError(f"{str(error).replace('.__init__()', '')}.") from None

"""`gaussbp fit`: a table and a formula in, a fit out."""

import argparse
import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from gaussbp._util.arrays import as_level
from gaussbp.cli import draws, results
from gaussbp.cli.bayes import add_bayes_options, sampler_options
from gaussbp.cli.clumping import add_clump_options, max_dim
from gaussbp.cli.output import write_results
from gaussbp.errors import ModelError
from gaussbp.learning.likelihood import Method
from gaussbp.learning.priors.choice import sorted_out
from gaussbp.learning.sampling.run import SamplerName
from gaussbp.presets.multilevel.formula import Formula, parse
from gaussbp.presets.multilevel.model import Multilevel, multilevel

if TYPE_CHECKING:
    from gaussbp.cli.tables.reading import Role


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "data",
        metavar="DATA",
        help="a CSV, TSV, Excel or Parquet file, or a folder of Parquet files",
    )
    add("formula", metavar="FORMULA", help='as in lme4: "y ~ x + (1 | g)". Its calls are run')
    add(
        "--method",
        choices=[*get_args(Method), *get_args(SamplerName)],
        type=str.lower,
        help="reml (the default) or ml; with --bayes, one of the others",
    )
    add("--weights", metavar="COLUMN", help="precision weights")
    add("--noise-var", metavar="COLUMN", help="known noise variances, as in a meta-analysis")
    add("--noise-by", metavar="COLUMN", help="fit a residual variance for each of its levels")
    add_clump_options(parser, "allow crossed groups, by merging their effects into one node")
    add("--level", type=float, default=0.95, help="of the intervals; default: 0.95")
    add("--json", action="store_true", help="print JSON instead of the summary")
    add("-o", "--output", metavar="FOLDER", help="also write the summary, JSON and tables here")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="of a Dask cluster that reads the folder; by default, this machine's cores do",
    )
    add_bayes_options(parser)
    add = parser.add_argument_group("reading the file; each is detected unless given").add_argument
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1251")
    add("--delimiter", metavar="CHARACTER", help='or "tab" or "space"')
    add("--decimal", choices=[".", ","], metavar="MARK", help='"." or ","')
    add("--sheet", metavar="NAME", help="of a workbook")
    add(
        "--missing",
        action="append",
        metavar="WORD",
        help="a spelling of a missing value, in place of the usual ones; may be repeated",
    )


def run_fit(args: argparse.Namespace) -> str:
    level, roles = as_level(args.level), _roles(parse(args.formula), args)
    sampler = sampler_options(args)
    with _data(args, roles) as data:
        return _fit(data, sampler, level, args)


@contextmanager
def _data(args: argparse.Namespace, roles: dict[str, "Role"]) -> Iterator[Any]:
    """A table; or partitions, which can be read for as long as their scheduler is open."""
    options = {name: getattr(args, name) for name in ("encoding", "delimiter", "sheet")}
    if not os.path.isdir(args.data):
        from gaussbp.cli.tables.reading import read_table

        if args.scheduler is not None and os.path.exists(args.data):
            raise ModelError("--scheduler is for a folder of Parquet files, not a single file.")
        yield read_table(args.data, roles, decimal=args.decimal, missing=args.missing, **options)
        return
    from gaussbp.cli.folders.reading import read_folder
    from gaussbp.cli.folders.scheduling import scheduler

    if given := [name for name, value in options.items() if value is not None]:
        raise ModelError(f"--{given[0]} means nothing for a folder of Parquet files. Leave it out.")
    with scheduler(args.scheduler) as run:
        yield read_folder(args.data, roles, run, args.decimal, args.missing)


def _fit(data: Any, sampler: dict[str, Any] | None, level: float, args: argparse.Namespace) -> str:
    model = multilevel(
        args.formula,
        data,
        args.weights,
        noise_var=args.noise_var,
        noise_by=args.noise_by,
        clump=args.clump,
        max_dim=max_dim(args),
    )
    if sampler is not None:
        return _sample(model, sampler, level, args)
    fit = model.fit(args.method or "reml")
    if args.output is not None:
        write_results(results.files(fit, level), Path(args.output), args.data)
    return results.as_json(fit, level) if args.json else fit.summary(level)


def _sample(
    model: Multilevel, options: dict[str, Any], level: float, args: argparse.Namespace
) -> str:
    from gaussbp.presets.multilevel.bayes import for_each_stratum

    spec, priors = model._spec, options.pop("priors")
    if shared := priors.pop(None, None):
        every = sorted_out(shared, model._estimation.blocks.covariances)[0]
        priors = every | for_each_stratum(spec, priors)
    keep = None if args.output is not None else [spec.root_name] * bool(spec.fixed.names)
    result = model.mcmc(priors, keep=keep, **options)
    if args.output is not None:
        write_results(draws.files(result, level), Path(args.output), args.data)
    summary = result.summary(level=level)
    shown = draws.as_json(result, level) if args.json else summary
    if result.interrupted:  # a script must not take a partial run for a whole one
        print(shown, flush=True)
        raise KeyboardInterrupt
    return shown


def _roles(formula: Formula, args: argparse.Namespace) -> dict[str, "Role"]:
    uses = defaultdict(set)
    for name, use in formula.uses():
        uses[name].add(use)
    roles: dict[str, Role] = {
        name: "value" if "value" in own else "either" if "bare" in own else "label"
        for name, own in uses.items()
    }
    if args.noise_by is not None:
        roles.setdefault(args.noise_by, "label")
    for column in (formula.response_column, args.weights, args.noise_var):
        if column is not None:
            roles[column] = "number"
    return roles

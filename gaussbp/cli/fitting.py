"""`gaussbp fit`: a table and a formula in, a fit out."""

import argparse
import os
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from gaussbp._arrays import as_level
from gaussbp.cli.results import as_json, files
from gaussbp.errors import ModelError
from gaussbp.graph.writing import write_atomically
from gaussbp.learning.likelihood import Method
from gaussbp.presets.multilevel.formula import Formula, parse
from gaussbp.presets.multilevel.model import multilevel

if TYPE_CHECKING:
    from gaussbp.cli.tables.reading import Role


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help="a CSV, TSV, Excel or Parquet file")
    add("formula", metavar="FORMULA", help='as in lme4: "y ~ x + (1 | g)". Its calls are run')
    add("--method", choices=get_args(Method), default="reml", type=str.lower)
    add("--weights", metavar="COLUMN", help="precision weights")
    add("--noise-var", metavar="COLUMN", help="known noise variances, as in a meta-analysis")
    add("--noise-by", metavar="COLUMN", help="fit a residual variance for each of its levels")
    add("--level", type=float, default=0.95, help="of the intervals; default: 0.95")
    add("--json", action="store_true", help="print JSON instead of the summary")
    add("-o", "--output", metavar="FOLDER", help="also write the summary, JSON and tables here")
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
    from gaussbp.cli.tables.reading import read_table

    level, roles = as_level(args.level), _roles(parse(args.formula), args)
    options = ("encoding", "delimiter", "decimal", "sheet", "missing")
    data = read_table(args.data, roles, **{option: getattr(args, option) for option in options})
    model = multilevel(
        args.formula, data, args.weights, noise_var=args.noise_var, noise_by=args.noise_by
    )
    fit = model.fit(args.method)
    if args.output is not None:
        _write(files(fit, level), Path(args.output), args.data)
    return as_json(fit, level) if args.json else fit.summary(level)


def _roles(formula: Formula, args: argparse.Namespace) -> dict[str, "Role"]:
    uses = defaultdict(set)
    for name, use in formula.uses():
        uses[name].add(use)
    roles: dict[str, Role] = {n: "label" if u == {"label"} else "either" for n, u in uses.items()}
    if args.noise_by is not None:
        roles.setdefault(args.noise_by, "label")
    response = formula.response[0].text if len(formula.response) == 1 else None
    for column in (response, args.weights, args.noise_var):
        if column is not None:
            roles[column] = "number"
    return roles


def _write(contents: dict[str, bytes], folder: Path, source: str) -> None:
    for name in contents:
        if (folder / name).exists() and os.path.samefile(folder / name, source):
            raise ModelError(
                f"Writing {folder / name} would replace the data. Pick another folder."
            )
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in contents.items():
        write_atomically(folder / name, data)

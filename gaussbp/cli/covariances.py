"""The option --covariance NAME=VALUE."""

import argparse
import json
from collections.abc import Sequence
from typing import Any

from gaussbp.errors import ModelError
from gaussbp.graph.model import FactorGraph


def add_covariance_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--covariance",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="the value of an unknown covariance: a number or a JSON matrix; may be repeated",
    )


def covariance_values(graph: FactorGraph, assignments: Sequence[str]) -> dict[str, Any]:
    values = given_values(assignments)
    for name in graph.covariances:
        if name not in values and values.keys() <= graph.covariances.keys():
            raise ModelError(
                f"The covariance {name!r} has no value. Pass --covariance {name}=VALUE."
            )
    return values


def given_values(assignments: Sequence[str]) -> dict[str, Any]:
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

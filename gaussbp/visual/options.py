"""Checks on the options that pictures, plots and pages share."""

from typing import Any, get_args

from gaussbp.errors import ModelError


def require_one_of(value: object, choices: Any, what: str) -> None:
    """`choices` is a `Literal` of strings."""
    if not isinstance(value, str) or value not in get_args(choices):
        listed = " or ".join(map(repr, get_args(choices)))
        raise ModelError(f"{what} must be {listed}, not {value!r}.")

"""What a formula can call, and how each function depends on the rows."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache, partial, reduce
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from gaussbp._util.arrays import Floats, suggest
from gaussbp.errors import ModelError
from gaussbp.presets.multilevel.formulas import factors, transforms
from gaussbp.presets.multilevel.formulas.operators import arithmetic, either_alone, sequence
from gaussbp.presets.multilevel.formulas.values import (
    Basis,
    Factor,
    aligned,
    as_labels,
    as_number,
    as_text,
    as_truth,
    for_python,
    kind_of,
    like,
    logical,
)

Kind = Literal["rows", "first", "factor", "transform", "statistic", "other"]


class Function(NamedTuple):
    """
    Attributes
    ----------
    kind :
        "rows" works row by row on all its arguments, and "first" on its first.
        "factor" and "transform" do so once they have learnt levels, or a state, from all rows.
        "statistic" sums up all rows. Of an "other", nothing is known.
    is_r : whether R has it too
    """

    call: Callable[..., Any]
    kind: Kind
    is_r: bool = True

    @property
    def has_state(self) -> bool:
        return self.kind in ("factor", "transform")

    def keywords(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """R's `Boundary.knots` is `boundary_knots` here. As in R, its start is enough."""
        if not self.is_r or not given:
            return dict(given)
        known, found = list(inspect.signature(self.call).parameters), {}
        for word, value in given.items():
            start = "x" if word == "data" else word.replace(".", "_").lower()  # formulaic's name
            names = [name for name in known if name.lower().startswith(start)]
            found[names[0] if len(names) == 1 else start] = value
        return found


def _elementwise(function: Callable[[Floats], Any]) -> Callable[[Any], Any]:
    return lambda x: arithmetic(function, x)


def _special(name: str) -> Callable[[Floats], Any]:
    def call(x: Floats) -> Any:
        from scipy import special

        return getattr(special, name)(x)

    return call


def _log(x: Any, base: Any = None) -> Any:
    if base is None:
        return arithmetic(np.log, x)
    if np.isscalar(base) and base in (2, 10):  # exact at their powers
        return arithmetic(np.log2 if base == 2 else np.log10, x)
    return arithmetic(lambda a, b: np.log(a) / np.log(b), x, base)


def _round(x: Any, digits: Any = 0, *, decimals: Any = None) -> Any:
    """As in R, the nearer of the two candidates as floats, so 0.15 goes down; and else the even."""

    def rounded(x: Floats, digits: Floats) -> Any:
        unit = 10.0 ** np.floor(digits + 0.5)
        below = np.floor(x * unit)
        down, up = below / unit, np.ceil(x * unit) / unit
        is_down = (x - down < up - x) | ((x - down == up - x) & (below % 2 == 0))
        return np.where(abs(x) * unit < 1e15, np.where(is_down, down, up), x)

    return arithmetic(rounded, x, digits if decimals is None else decimals)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    kinds, truth = {kind_of(yes), kind_of(no)}, as_truth(test)
    if "factor" in kinds:
        raise TypeError("R would take a factor's codes here. Use as.character() or as.numeric().")
    truth, yes, no = aligned(truth, *map(as_text if "text" in kinds else as_number, (yes, no)))
    result = np.where(np.isnan(truth), np.nan, np.where(truth > 0, yes, no))
    if result.size != truth.size:
        raise ValueError("the test must have a value for each row.")
    return logical(result) if kinds == {"logical"} else like(result)


def _parallel(strict: Any, lenient: Any, *values: Any, na_rm: bool = False) -> Any:
    return arithmetic(lambda *arrays: reduce(lenient if na_rm else strict, arrays), *values)


def _as_numeric(x: Any) -> Any:
    """A factor gives the positions of its levels."""
    if isinstance(x, Factor):
        return pd.Series(np.where((codes := x.codes()) < 0, np.nan, codes + 1.0))
    if kind_of(x) == "text":
        try:
            return like(np.asarray(x, object).astype(float), x)
        except ValueError:
            raise ValueError(
                "the text is no number. For codes, use as.numeric(factor(x))."
            ) from None
    return like(np.asarray(_as_vector(as_number(x))), x)


def _as_factor(x: Any, *args: Any, _state: factors.State, **options: Any) -> Factor:
    """R's has one argument, and keeps levels that do not occur."""
    if args or options:
        return factors.factor(x, *args, _state=_state, **options)
    return factors.as_factor(x, _state)


def _as_vector(x: Any) -> Any:
    if isinstance(x, Factor):
        return pd.Series(as_text(x), dtype=object)
    return np.asarray(x)[:, 0] if np.shape(x)[1:] == (1,) else x


def _combined(*values: Any) -> Any:
    if len(values) == 1:
        return values[0] if isinstance(values[0], Factor) else _as_vector(values[0])
    if "factor" in (kinds := set(map(kind_of, values))):
        raise TypeError("it cannot join factors.")
    result = np.hstack([np.ravel((as_text if "text" in kinds else as_number)(v)) for v in values])
    return result > 0 if kinds == {"logical"} else result


def _cbind(*values: Any) -> Any:
    arrays = [np.asarray(as_number(value)) for value in values]
    rows = max(len(np.atleast_1d(array)) for array in arrays)
    return np.column_stack([a if a.ndim else np.full(rows, a) for a in arrays]).view(Basis)


def pooled(values: tuple[Any, ...], na_rm: bool) -> Floats:
    pool = np.hstack([np.asarray(as_number(value)).ravel() for value in values])
    if (is_missing := np.isnan(pool)).any() and not na_rm:
        raise ValueError("some values are missing. To leave them out, add na.rm = TRUE.")
    return pool[~is_missing]


def _of_one(function: Callable[[Floats], Any]) -> Callable[..., Any]:
    return lambda x, *, na_rm=False: like(function(pooled((x,), na_rm)))


def _of_all(function: Callable[[Floats], Any]) -> Callable[..., Any]:
    return lambda *values, na_rm=False: like(function(pooled(values, na_rm)))


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = False) -> Any:
    return like(np.quantile(pooled((x,), na_rm), as_number(probs)))


def _python(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    args = tuple(map(for_python, args))
    if isinstance(function, np.ufunc):
        if len(args) != function.nin or "out" in options:  # a further one would be written over
            raise TypeError(f"np.{function.__name__} takes {function.nin} values here.")
        if all(kind_of(arg) == "logical" for arg in args) and "?" not in function.types[0]:
            args = tuple(like(as_number(arg), arg) for arg in args)  # or it works in half precision
    return function(*args, **{key: for_python(value) for key, value in options.items()})


def of_python(function: Callable[..., Any]) -> Function:
    is_ufunc = isinstance(function, np.ufunc) and function.signature is None
    kind: Kind = "other"
    if is_ufunc or any(function is known for known in (np.where, np.clip)):
        kind = "rows"
    elif any(
        function is f for f in (np.round, np.around, np.isin, np.digitize, np.interp, np.sinc)
    ):
        kind = "first"
    return Function(partial(_python, function), kind, is_r=False)


_ANGLES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_UFUNCS = ("sqrt", "abs", "sign", "floor", "trunc", "exp", "expm1", "log2", "log10", "log1p")
_ELEMENTWISE: Mapping[str, Callable[[Floats], Any]] = {
    **{name: getattr(np, name) for name in _UFUNCS + _ANGLES},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _ANGLES},
    "ceiling": np.ceil,
    "plogis": _special("expit"),
    "qlogis": _special("logit"),
    "pnorm": _special("ndtr"),
    "qnorm": _special("ndtri"),
}
_R: Mapping[Kind, Mapping[str, Callable[..., Any]]] = {
    "rows": {
        **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
        "I": lambda x: x,
        "log": _log,
        "atan2": lambda y, x: arithmetic(np.arctan2, y, x),
        "round": _round,
        "ifelse": _ifelse,
        "xor": either_alone,
        "pmin": partial(_parallel, np.minimum, np.fmin),
        "pmax": partial(_parallel, np.maximum, np.fmax),
        "as.numeric": _as_numeric,
        "as.double": _as_numeric,
        "as.integer": lambda x: arithmetic(np.trunc, _as_numeric(x)),
        "as.logical": lambda x: logical(as_truth(x)),
        "as.character": lambda x: like(as_text(x), as_labels(x)),
        "as.vector": _as_vector,
        "cbind": _cbind,
    },
    "first": {"c": _combined},
    "factor": {
        "factor": factors.factor,
        "as.factor": _as_factor,
        "ordered": factors.ordered,
        "as.ordered": lambda x, *, _state: factors.as_ordered(x, _state),
        "droplevels": lambda x, *, _state: factors.factor(x, _state=_state),
        "C": factors.with_contrasts,
        "relevel": factors.relevel,
        "interaction": factors.interaction,
        "dummy": factors.dummy,
    },
    "transform": {
        "scale": transforms.scale,
        "poly": transforms.poly,
        "bs": transforms.bs,
        "ns": transforms.ns,
        "cut": factors.cut,
        "ave": transforms.ave,
    },
    "statistic": {
        "mean": _of_one(np.mean),
        "median": _of_one(np.median),
        "sd": _of_one(partial(np.std, ddof=1)),
        "var": _of_one(partial(np.var, ddof=1)),
        "IQR": _of_one(lambda x: np.ptp(np.quantile(x, [0.25, 0.75]))),
        "min": _of_all(np.min),
        "max": _of_all(np.max),
        "sum": _of_all(np.sum),
        "range": _of_all(lambda x: np.array([x.min(), x.max()])),
        "quantile": _quantile,
        "length": lambda x: np.size(as_labels(x)),
    },
    "other": {"seq": sequence},
}
_FUNCTIONS: Mapping[str, Function] = {
    **{name: Function(call, kind) for kind, own in _R.items() for name, call in own.items()},
    "center": Function(transforms.center, "transform", is_r=False),
    "standardize": Function(transforms.standardize, "transform", is_r=False),
    **{
        name: Function(partial(transforms.cubic_spline, name), "transform", is_r=False)
        for name in ("cr", "cs", "cc")
    },
    "exp2": Function(_elementwise(np.exp2), "rows", is_r=False),
    "exp10": Function(_elementwise(lambda x: 10**x), "rows", is_r=False),
    "hashed": Function(factors.hashed, "first", is_r=False),
}
_PYTHON = ("np", "contr", "lag", "Treatment", "Sum", "Helmert", "Poly", "Diff")
_ADVICE = {
    "is.na": " Fill the gaps in the table first, as rows that lack a value are dropped.",
    "offset": " An offset is a term of its own, as in x + offset(z).",
    "paste": " To combine factors, use interaction(a, b) or a:b.",
    "Q": " Put an awkward name between backticks.",
    "s": " For a smooth term, use ns(x, df) or bs(x, df).",
}


def python_object(name: str) -> Any:
    """Such as `np.pi` or `contr.sum`; None if there is none."""
    first, *rest = name.split(".")
    found = TRANSFORMS[first] if first in _PYTHON else None
    return reduce(lambda owner, word: getattr(owner, word, None), rest, found)


def named(name: str) -> Any:
    """A name that is no column: a constant, a contrast, or the function of `FUN = median`."""
    if name in _R["statistic"]:
        return _R["statistic"][name]
    if (found := python_object(name)) is None:
        raise ValueError(f"{name!r} is not a constant or a contrast, such as contr.sum.")
    return found


@cache
def function(name: str) -> Function:
    if name in _FUNCTIONS:
        return _FUNCTIONS[name]
    if not callable(found := python_object(name)):
        advice = _ADVICE.get(name) or suggest(name, _FUNCTIONS)
        raise ModelError(f"A formula has no function {name!r}.{advice}")
    return of_python(found)

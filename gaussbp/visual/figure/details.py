"""The small print on a node: its value, its distribution, its covariance, its posterior."""

from collections.abc import Callable, Collection, Iterable
from typing import Any, Literal, get_args

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.text import number, plus_minus, printable
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Node
from gaussbp.graph.observations import Observation
from gaussbp.graph.parts import factor_node
from gaussbp.graph.terms import Term
from gaussbp.inference.loopy.run import Loopy
from gaussbp.inference.posterior import Posterior
from gaussbp.visual.figure.outline import Outline
from gaussbp.visual.figure.plates import Plated
from gaussbp.visual.figure.scene import Glyph, Scene
from gaussbp.visual.labels import Label, Labeller
from gaussbp.visual.options import require_one_of

Detail = Literal["values", "distributions", "covariances"]

_COORDINATES = 3  # the numbers, or lines of them, that a node has room for
_TERMS = 4  # in a mean; a longer one loses its middle


def as_details(details: Any) -> set[str]:
    if isinstance(details, bool):
        return set(get_args(Detail) * details)
    is_several = isinstance(details, Iterable) and not isinstance(details, str)
    chosen = list(details) if is_several else [details]
    for each in chosen:
        require_one_of(each, Detail, "Each of details")
    return set(chosen)


def write_details(
    scene: Scene,
    graph: FlatGraph,
    outline: Outline,
    labels: Labeller,
    wanted: Collection[str],
    *,
    directed: bool,
) -> None:
    """The directed view has no squares, so there a variable carries what its factor would."""

    def single(term: Term) -> str:
        return labels.node(Node(graph.first[term.variable.name] + int(term.members[0]))).inline()

    def describe(factor: Factor, parent: Callable[[Term], str], index: str, glyph: Glyph) -> str:
        if "distributions" in wanted:
            return "~ " * (glyph.kind == "variable") + _distribution(factor, parent, index, labels)
        is_named = "covariances" in wanted and factor._spread.unknown is not None
        return f"cov {_covariance(factor, index, labels)}" if is_named else ""

    for glyph in scene.glyphs if wanted else ():
        lines, has_factor = [], directed or glyph.kind == "factor"
        if glyph.node is not None:
            node = glyph.node.number
            if has_factor and graph.defined[node]:
                lines.append(describe(factor_node(graph, node), single, "", glyph))
            if "values" in wanted and (glyph.kind == "variable" or node >= graph.shown):
                lines.append(_value(graph, node))
        elif isinstance(outline, Plated) and glyph in outline.stands_for:
            name = outline.stands_for[glyph]
            factors, index = outline.factors_of(name)
            for factor in factors[:_COORDINATES] if has_factor else ():
                words = describe(factor, outline.parent_namer(factor), index, glyph)
                is_part = words and len(factors) > 1 and factor is not factors[0]
                lines.append(f"{outline.members_of(factor)}: {words}" if is_part else words)
            lines += ["…"] * (any(lines) and len(factors) > _COORDINATES)
            has_value = glyph.kind == "variable" or name not in graph.named
            if "values" in wanted and has_value and not index:
                lines.append(_value(graph, graph.first[name]))
        glyph.notes += map(printable, filter(None, lines))


def _value(graph: FlatGraph, node: int) -> str:
    value = graph.value[graph.start[node] : graph.start[node + 1]]
    is_message = node >= graph.shown and _is_message(graph.factors[int(graph.factor_of[node])])
    return "" if is_message or np.isnan(value).all() else f"= {_vector(value)}"


def _is_message(factor: Factor) -> bool:
    return isinstance(factor, Observation) and not factor._has_value


def _distribution(
    factor: Factor, parent: Callable[[Term], str], index: str, labels: Labeller
) -> str:
    """A matrix, or a number that differs between a plate's members, is written as a letter."""
    if _is_message(factor):
        return "a given message"
    terms, dim, parts = factor._mean.terms, factor.child._variable._width, []
    for count, term in enumerate(terms, 1):
        coef, width = term.coef, term.variable._width
        if (coef.ndim == 2 or width == 1) and width == dim and (coef == coef.flat[0]).all():
            size = abs(float(coef.flat[0]))
            sign, times = "−" if coef.flat[0] < 0 else "+", f"{_number(size)} " * (size != 1)
        elif dim == 1 and width <= _COORDINATES and _is_constant(coef):
            sign, times = "+", f"{_vector(coef[0])} "
        else:
            letter = Label("A", str(count) * (len(terms) > 1)).inline()
            sign, times = "+", f"{letter}{index * (not _is_constant(coef))} "
        parts.append(f"{sign} {times}{parent(term)}")
    if len(parts) > _TERMS:
        parts[2:-1] = ["+ …"]
    offset = factor._mean.offset
    if not _is_constant(offset):
        parts.append(f"+ b{index}")
    elif offset.any() or not parts:
        is_one = (offset == offset.flat[0]).all()
        words = _number(offset.flat[0]) if is_one else _vector(offset[0])
        parts.append(f"− {words[1:]}" if words[0] == "−" else f"+ {words}")
    mean = " ".join(parts)
    return f"N({'−' * (mean[0] == '−')}{mean[2:]}, {_covariance(factor, index, labels)})"


def _covariance(factor: Factor, index: str, labels: Labeller) -> str:
    variance, _, cov, unknown, through = factor._spread
    dim = factor.child._variable._width
    known = variance if cov is None else cov
    is_one = bool((known == known.flat[0]).all()) and (cov is None or dim == 1)
    if is_one:
        words = _number(known.flat[0]) + " I" * (dim > 1 and unknown is None)
    elif cov is None and _is_constant(known):
        words = f"diag{_vector(known[0])}"
    else:
        words = ("v" if dim == 1 else "Σ") + index * (not _is_constant(known))
    if unknown is None:
        return words
    name = labels.covariance(unknown.name)
    if through is not None:
        name = f"R {name} R′"
    if cov is not None and not (variance == 1).all():
        is_scalar = (variance == variance.flat[0]).all()
        words = f"{_number(variance.flat[0]) if is_scalar else f's{index}'} {words}"
    return name if words == "1" else f"{words} {name}"


def _is_constant(array: Floats) -> bool:
    """Whether all members have the same numbers."""
    return bool((array == array[:1]).all())


def _number(value: float) -> str:
    return "?" if np.isnan(value) else number(float(value)).replace("-", "−").replace("inf", "∞")


def _vector(values: Floats) -> str:
    words = [_number(value) for value in values.flat[: _COORDINATES + 1]]
    words[_COORDINATES:] = ["…"] * (len(words) > _COORDINATES)
    return words[0] if len(words) == 1 else f"({', '.join(words)})"


def write_moments(scene: Scene, posterior: Posterior | Loopy, labels: Labeller) -> None:
    def readings(node: int) -> list[str]:
        variable, member = posterior._graph.member(node)
        own = variable if variable.size is None else variable[member]
        mean, var = (np.ravel(m(own))[:_COORDINATES] for m in (posterior.mean, posterior.var))
        pairs = zip(mean, var, strict=True)
        return [plus_minus(m, np.sqrt(v)) if v < np.inf else "flat" for m, v in pairs]

    for glyph in scene.glyphs:
        if glyph.members:
            nodes, kept = glyph.members, glyph.notes[1:]
            lines = [
                f"{labels.node(Node(node)).inline()}: {reading}"
                for node in nodes[:_COORDINATES]
                for reading in readings(node)
            ]
        elif glyph.node and glyph.kind == "variable" and "observed" not in glyph.marks:
            nodes, kept, lines = [glyph.node.number], [], readings(glyph.node.number)
        else:
            continue
        if (count := int(posterior._graph.dim[nodes].sum())) > _COORDINATES:
            lines[_COORDINATES - 1 :] = [f"… {count - _COORDINATES + 1:,} more"]
        glyph.notes = lines + kept

"""The model as a `FactorGraph`, and as the Python that builds the same graph."""

import keyword
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.graph.clumping.graph import clump
from gaussbp.graph.model import FactorGraph
from gaussbp.messages.message import Message
from gaussbp.visual.play.model import FactorNode, Model, VariableNode

_RESERVED = {"g", "gbp", "np", "nan"}


class _Plate(NamedTuple):
    """The arguments of one `add_variable`, and each of its nodes' names with its position."""

    name: str
    options: dict[str, Any]
    members: dict[str, int | None]


def graph_of(model: Model, *, plates: bool = True) -> FactorGraph:
    """Without `plates`, each node is a variable of its own, and the graph is never clumped."""
    graph, nodes = FactorGraph(), dict[str, Any]()
    for plate in _plates(model, plates):
        variable = graph.add_variable(plate.name, **plate.options)
        nodes |= {name: variable if i is None else variable[i] for name, i in plate.members.items()}
    for factor in model.active:
        terms, offset, options = _arguments(model, factor)
        parts = [nodes[n] if A is None else _times(A, nodes[n]) for n, A in terms.items()]
        parts += [] if offset is None else [offset]
        mean = sum(parts[1:], parts[0])
        if factor.child is not None:
            graph.add_factor(nodes[factor.child], mean=mean, **options)
        elif factor.log_scale:
            value, cov, none = model.seen(factor), factor.scale * factor.cov, 0 * factor.cov
            message = Message.gaussian(value, cov) * Message(factor.log_scale, none, none[0])
            graph.observe(mean, message, name=factor.name)
        else:
            graph.observe(mean, _shaped(model, factor, model.seen(factor)), **options)
    return clump(graph) if plates and model.method == "clump" else graph


def python_of(model: Model) -> str:
    lines = ["import numpy as np", "", "import gaussbp as gbp", "", "g = gbp.FactorGraph()"]
    nodes, used = dict[str, str](), set(_RESERVED)
    for plate in _plates(model, True):
        word = plate.name if plate.name.isascii() and plate.name.isidentifier() else "v"
        while word in used or keyword.iskeyword(word) or word == "__debug__":
            word += "_"
        used.add(word)
        lines.append(f"{word} = {_call('g.add_variable', _literal(plate.name), **plate.options)}")
        nodes |= {name: word if i is None else f"{word}[{i}]" for name, i in plate.members.items()}
    for factor in model.active:
        terms, offset, options = _arguments(model, factor)
        parts = [_term(A, nodes[name]) for name, A in terms.items()]
        parts += [] if offset is None else [_literal(offset)]
        mean = " + ".join(parts).replace("+ -", "- ")
        if factor.child is not None:
            lines.append(_call("g.add_factor", nodes[factor.child], f"mean={mean}", **options))
        elif factor.log_scale:
            value, cov, none = model.seen(factor), factor.scale * factor.cov, 0 * factor.cov
            shape = _call("gbp.Message.gaussian", _literal(value), _literal(cov))
            scale = _call("gbp.Message", *map(_literal, (factor.log_scale, none, none[0])))
            lines.append(_call("g.observe", mean, f"{shape} * {scale}", name=factor.name))
        else:
            value = _shaped(model, factor, model.seen(factor))
            lines.append(_call("g.observe", mean, _literal(value), **options))
    lines += ["g = gbp.clump(g)"] * (model.method == "clump")
    return "\n".join(lines) + "\n"


def _plates(model: Model, plates: bool) -> Iterator[_Plate]:
    groups: dict[str, list[VariableNode]] = {}
    for variable in model.variables.values():
        groups.setdefault((plates and variable.plate) or variable.name, []).append(variable)
    for name, members in groups.items():
        dim, labels = members[0].dim, [member.label for member in members]
        options: dict[str, Any] = {} if dim is None else {"dim": dim}
        shape: tuple[int, ...] = () if dim is None else (dim,)
        if is_plate := bool(plates and members[0].plate):
            is_numbered, shape = labels == list(range(len(labels))), (len(labels), *shape)
            options |= {"size": len(labels)} if is_numbered else {"labels": labels}
        if any(len(member.latent) < member.width for member in members):
            options["observed"] = np.reshape([member.value for member in members], shape)
        positions = {member.name: i if is_plate else None for i, member in enumerate(members)}
        yield _Plate(name, options, positions)


def _is_scalar(model: Model, factor: FactorNode) -> bool:
    if factor.child is None:
        return len(factor.offset) == 1
    return model.variables[factor.child].dim is None


def _shaped(model: Model, factor: FactorNode, vector: Floats) -> Floats:
    return vector.reshape(()) if _is_scalar(model, factor) else vector


def _arguments(
    model: Model, factor: FactorNode
) -> tuple[dict[str, Floats | None], Floats | None, dict[str, Any]]:
    """Each term's coefficient in its simplest form, or None for 1; the offset; the keywords."""
    terms: dict[str, Floats | None] = {}
    for name, A in factor.terms.items():
        is_scalar, is_vector = _is_scalar(model, factor), model.variables[name].dim is not None
        is_square = A.shape[0] == A.shape[1] and is_vector != is_scalar
        if is_square and np.array_equal(A, A[0, 0] * np.eye(len(A))):
            terms[name] = None if A[0, 0] == 1 else np.asarray(A[0, 0])
        else:
            terms[name] = A[0] if is_scalar else A if is_vector else A.T[None]
    offset = _shaped(model, factor, factor.offset) if factor.offset.any() or not terms else None
    cov, options = factor.scale * factor.cov, dict[str, Any]()
    if factor.is_diagonal:
        is_even = (cov.diagonal() == cov[0, 0]).all()
        options["var"] = cov[0, 0] if is_even else cov.diagonal()
    else:
        options["cov"] = cov
    if factor.child is None or factor.name != f"f_{factor.child}":
        options["name"] = factor.name
    return terms, offset, options


def _times(A: Floats, node: Any) -> Any:
    """A number; a row or a matrix on a vector; or, on three axes, a column on a scalar."""
    return A @ node if A.ndim in (1, 2) else A.ravel() * node if A.ndim else float(A) * node


def _term(A: Floats | None, node: str) -> str:
    if A is None:
        return node
    if A.ndim:
        sign, array = ("*", A.ravel()) if A.ndim == 3 else ("@", A)
        return f"np.array({_literal(array)}) {sign} {node}"
    return f"-{node}" if A == -1 else f"{_literal(A)} * {node}"


def _call(function: str, *arguments: str, **options: Any) -> str:
    keywords = (f"{key}={_literal(value)}" for key, value in options.items())
    return f"{function}({', '.join([*arguments, *keywords])})"


def _literal(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, float):
        return "np.nan" if np.isnan(value) else repr(value + 0.0).removesuffix(".0")
    return repr(value)

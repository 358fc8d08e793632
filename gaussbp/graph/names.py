"""From node numbers to the user's names, and back."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from gaussbp._util.arrays import Ints, suggest
from gaussbp._util.threads import cached_property
from gaussbp.errors import ModelError
from gaussbp.graph.factors import Factor, FactorNode
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.variables import Members, Variable

VariableLike: TypeAlias = str | Members
NodeLike: TypeAlias = str | Members | Factor | FactorNode


class Node(NamedTuple):
    """A variable node, or the factor node that defines it."""

    number: int
    is_factor: bool = False


class Names:
    """The names of one graph's nodes: `mu`, `theta[3]`, `theta[label]`, `f_theta[3]`."""

    def __init__(self, graph: FlatGraph) -> None:
        self._graph = graph

    def variable(self, node: int) -> str:
        variable, member = self._graph.member(node)
        return variable._node_name(member)

    def factor(self, node: int) -> str:
        factor = self._graph.factors[int(self._graph.factor_of[node])]
        if factor.name is None:
            return f"f_{self.variable(node)}"
        if factor.child.size is None:
            return factor.name
        return f"{factor.name}[{factor._position(self._graph.member(node)[1])}]"

    def of(self, node: Node) -> str:
        return self.factor(node.number) if node.is_factor else self.variable(node.number)

    def distinct(self) -> dict[Node, str]:
        """A name for every node. Where the user's names collide, the later one gains a prime."""
        nodes = [Node(number) for number in range(len(self._graph.dim))]
        nodes += [Node(number, True) for number in np.flatnonzero(self._graph.defined).tolist()]
        names: dict[Node, str] = {}
        taken = {*self._graph.variables, *self._named_factors}
        for node in nodes:
            name = self.of(node)
            if not self._is_own_name(node, name):
                while name in taken:
                    name += "'"
            names[node] = name
            taken.add(name)
        return names

    def members(self, key: VariableLike) -> Members:
        """A variable, members of a plate, or the name of a variable or of one member."""
        found = self._parse_variable(key) if isinstance(key, str) else key
        if found is None:
            raise ModelError(
                f"The graph has no variable {key!r}.{suggest(key, self._graph.variables)}"
            )
        if not isinstance(found, Members):
            raise ModelError(f"Expected a variable, members of a plate or a name, not {key!r}.")
        if self._graph.variables.get(found._variable.name) is not found._variable:
            raise ModelError(
                f"{found._variable.name!r} belongs to another graph, "
                "or was added to this one later."
            )
        return found

    def numbers(self, key: NodeLike) -> tuple[Ints, bool]:
        """The numbers of some variable nodes or of some factor nodes, and whether the latter."""
        members, is_factor, _ = self._resolve(key)
        numbers = self._graph.nodes(members)
        return numbers[self._graph.defined[numbers]] if is_factor else numbers, is_factor

    def node(self, key: NodeLike) -> Node:
        """One variable node or one factor node."""
        members, is_factor, name = self._resolve(key)
        return Node(self._one(members, name), is_factor)

    def variable_node(self, key: VariableLike) -> int:
        members = self.members(key)
        return self._one(members, members._describe())

    def _resolve(self, key: NodeLike) -> tuple[Members, bool, str]:
        """Some members, whether their factors are meant, and what to call them in an error."""
        if isinstance(key, str) and self._parse_variable(key) is None:
            key = self._parse_factor(key) or key
        if isinstance(key, Factor | FactorNode):
            factor = key if isinstance(key, Factor) else key.factor
            child = self.members(
                key.child if isinstance(key, Factor) else factor.child[key.position]
            )
            for at in self._graph.factor_of[self._graph.nodes(child)[:1]].tolist():
                if at < 0 or self._graph.factors[at] is not factor:
                    raise ModelError(f"{factor._describe()!r} was added to the graph later.")
            return child, True, factor._describe()
        if isinstance(key, str) and self._parse_variable(key) is None:
            defined = self._parse_variable(key[2:]) if key.startswith("f_") else None
            if defined is None or not self._graph.defined[self._graph.nodes(defined)].any():
                known = [*self._graph.variables, *self._named_factors]
                raise ModelError(f"The graph has no node {key!r}.{suggest(key, known)}")
            return defined, True, key
        members = self.members(key)
        return members, False, members._describe()

    def _one(self, members: Members, name: str) -> int:
        if members.size not in (None, 1):
            raise ModelError(f"{name!r} is a plate of {members.size:,}. Pick one node, as in [0].")
        return int(self._graph.nodes(members)[0])

    def _is_own_name(self, node: Node, name: str) -> bool:
        if node.is_factor:
            return self._graph.factors[int(self._graph.factor_of[node.number])].name == name
        return self._graph.member(node.number)[0].name == name

    @cached_property
    def _named_factors(self) -> dict[str, Factor]:
        return {factor.name: factor for factor in self._graph.factors if factor.name}

    def _parse_variable(self, text: str) -> Members | None:
        if text in self._graph.variables:
            return self._graph.variables[text]
        for name, inside in _subscripts(text):
            variable: Variable | None = self._graph.variables.get(name)
            if variable is not None and variable.size is not None:
                labels = variable._labels.by_text if variable._labels else {}
                if inside in labels:
                    return variable[labels[inside]]
                if not labels and inside.isdecimal():
                    return variable[int(inside)]
        return None

    def _parse_factor(self, text: str) -> Factor | FactorNode | None:
        for name, inside in _subscripts(text):
            if (
                text not in self._named_factors
                and name in self._named_factors
                and inside.isdecimal()
            ):
                return self._named_factors[name][int(inside)]
        return self._named_factors.get(text)


def _subscripts(text: str) -> list[tuple[str, str]]:
    """Every way to read `name[inside]`; both parts may hold brackets."""
    opening = [at for at, letter in enumerate(text) if letter == "["] if text.endswith("]") else []
    return [(text[:at], text[at + 1 : -1]) for at in opening]

"""From node numbers to the user's names, and back."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from gaussbp._util.arrays import Ints, suggest
from gaussbp._util.threads import cached_property
from gaussbp.errors import ModelError
from gaussbp.graph.alignment import Alignment
from gaussbp.graph.expressions import Affine
from gaussbp.graph.factors import Factor, FactorNode
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.observations import Observation
from gaussbp.graph.undefined import require_no_marks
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
        at = factor._position(self._graph.member(node)[1])
        return f"{factor.name}[{at if factor._numbers is None else factor._numbers[at]}]"

    def of(self, node: Node) -> str:
        return self.factor(node.number) if node.is_factor else self.variable(node.number)

    def distinct(self) -> dict[Node, str]:
        """A name for every node. Where the user's names collide, the later one gains a prime."""
        nodes = [Node(number) for number in range(self._graph.shown)]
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
            raise ModelError(f"The graph has no variable {key!r}.{suggest(key, self._graph.named)}")
        if not isinstance(found, Members):
            raise ModelError(f"Expected a variable, members of a plate or a name, not {key!r}.")
        own = self._own(found._variable)
        return found if own is found._variable else found._of(own)

    def expression(self, key: str | Affine) -> Affine:
        """The same, or an expression in the graph's variables."""
        if isinstance(key, Members) or not isinstance(key, Affine):
            return self.members(key)
        value = Alignment(self._graph.named).expression(key)._expression().rebound(self._own)
        if value.gaps().any():
            raise ModelError(f"The numbers that are combined with {key._about()} include NaN.")
        require_no_marks(value, "be part of an expression")
        return value

    def _own(self, variable: Variable) -> Variable:
        if (own := self._graph.variables.get(variable.name)) is None or own != variable:
            raise ModelError(
                f"{variable.name!r} belongs to another graph, or was added to this one later."
            )
        return own

    def factor_nodes(self, key: object) -> tuple[Factor, Ints | None] | None:
        """The graph's factor that has this name or object, and the number of the node, if one."""
        if isinstance(key, str) and self._parse_variable(key) is None:
            key = self._parse_factor(key)
        if not isinstance(key, Factor | FactorNode):
            return None
        given = key if isinstance(key, Factor) else key.factor
        if (factor := self._by_origin.get(given._origin)) is None:
            raise ModelError(
                f"{given._describe()!r} was added to the graph later, was taken out of it, or "
                "belongs to another."
            )
        return factor, None if isinstance(key, Factor) else np.array([key.position])

    def present_factors(self, key: Any) -> list[tuple[Factor, Ints | None]]:
        """The same for nodes that the graph has, and for names such as "f_theta"."""
        if found := self.factor_nodes(key):
            factor, numbers = found
            # A member of `observe` that only lacks a value can still be taken out.
            if not isinstance(factor, Observation) or (
                numbers is not None and numbers[0] in factor._removed
            ):
                self._children(factor, numbers)
            return [found]
        if not isinstance(key, str) or self._parse_variable(key) is not None:
            shown = key._describe() if isinstance(key, Members) else key
            raise ModelError(
                f"Expected a factor, a factor node or its name, not {shown!r}. The factor that "
                'defines a variable x goes by "f_x".'
            )
        return self.defining(self._resolve(key)[0])

    def defining(self, members: Members) -> list[tuple[Factor, Ints | None]]:
        """The factors of some members, each with the numbers of its nodes there."""
        nodes, found = self._graph.nodes(members), list[tuple[Factor, Ints | None]]()
        which = self._graph.factor_of[nodes]
        for at in np.unique(which[which >= 0]).tolist():
            factor = self._graph.factors[at]
            is_own = np.isin(factor.child._members, members._members)
            found.append((factor, factor._kept[is_own]))
        return found

    def _children(self, factor: Factor, numbers: Ints | None) -> Members:
        if numbers is None:
            return factor.child
        if factor._numbers is None:
            return factor.child[int(numbers[0])]
        if not len(at := np.flatnonzero(factor._numbers == numbers[0])):
            name = FactorNode(factor, int(numbers[0])).name
            raise ModelError(f"The graph has no node {name!r}: it has no value, or was taken out.")
        return factor.child[int(at[0])]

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
        if found := self.factor_nodes(key):
            return self._children(*found), True, found[0]._describe()
        if isinstance(key, str) and self._parse_variable(key) is None:
            defined = self._parse_variable(key[2:]) if key.startswith("f_") else None
            if defined is None or not self._graph.defined[self._graph.nodes(defined)].any():
                known = [*self._graph.named, *self._named_factors]
                raise ModelError(f"The graph has no node {key!r}.{suggest(key, known)}")
            return defined, True, key
        members = self.members(cast(VariableLike, key))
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
    def _by_origin(self) -> dict[object, Factor]:
        return {factor._origin: factor for factor in self._graph.factors}

    @cached_property
    def _named_factors(self) -> dict[str, Factor]:
        return {factor.name: factor for factor in self._graph.factors if factor.name}

    def _parse_variable(self, text: str) -> Members | None:
        if text in self._graph.named:
            return self._graph.named[text]
        for name, inside in _subscripts(text):
            variable: Variable | None = self._graph.named.get(name)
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

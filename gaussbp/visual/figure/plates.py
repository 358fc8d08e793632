"""Plate notation: one vertex for each variable, and boxes for what is repeated."""

from collections import defaultdict
from collections.abc import Callable
from graphlib import TopologicalSorter

import numpy as np

from gaussbp._util.arrays import Ints
from gaussbp._util.text import printable
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.terms import Term
from gaussbp.graph.variables import Variable
from gaussbp.visual.figure.outline import Skeleton, is_singular, variable_marks
from gaussbp.visual.figure.scene import Glyph, Mark, Plate
from gaussbp.visual.labels import Labeller, factor_label

_LETTERS = "ijklmnpqrs"
_MOST_LAGS = 3
_ELSEWHERE = None  # in place of a lag: the parent is some other member, as in a tree


class Plated:
    """Variables whose members pair off share a plate, and a plate lies within the one it refines.

    A parent from another place in the same plate, such as x[t − 1], is a vertex of its own.
    """

    def __init__(self, graph: FlatGraph, labels: Labeller) -> None:
        self._graph, self._labels, self.families = graph, labels, [""]
        self._factors: defaultdict[str, list[Factor]] = defaultdict(list)
        self._variables = dict(graph.named)  # and then the plates of observations, with their gaps
        terms: defaultdict[tuple[str, str], list[tuple[Ints, Ints]]] = defaultdict(list)
        for factor in graph.factors:
            child, members = factor.child._variable.name, factor.child._members
            if factor.child._variable._is_hidden and len(members):
                self._variables[child], members = factor._written.child._variable, factor._kept
            self._factors[child].append(factor)
            for term in factor._mean.terms if len(members) else ():
                lengths, (parent, parents, _) = term.spelt_out(len(members))
                if len(children := members if lengths is None else members.repeat(lengths)):
                    terms[child, parent.name].append((children, parents))
        lags = {pair: self._lags(*pair, parts) for pair, parts in terms.items()}
        self._home = self._homes([pair for pair in lags if _ELSEWHERE not in lags[pair]])

        self._vertices: list[tuple[str, int | None]] = [(name, 0) for name in self._variables]
        self._number = {vertex: number for number, vertex in enumerate(self._vertices)}
        pairs, self._series = [], set()
        for (child, parent), found in lags.items():
            together = self._home[child] == self._home[parent]
            for lag in found if together else [0]:
                if (parent, lag) not in self._number:
                    self._number[parent, lag] = len(self._vertices)
                    self._vertices.append((parent, lag))
                if lag:
                    self._series.add(self._home[child])
                pairs.append((self._number[child, 0], self._number[parent, lag]))
        ends = np.array(pairs, np.int32).reshape(-1, 2).T
        hidden = np.array([name not in graph.named for name, _ in self._vertices], bool)
        self.skeleton = Skeleton(ends[0], ends[1], np.zeros(len(hidden), np.int8), hidden)
        self._outer = self._nesting(terms)
        self._plates: dict[str, tuple[Plate, str]] = {}
        self.stands_for: dict[Glyph, str] = {}  # the variable behind each circle and square

    def vertex(self, node: int) -> int:
        return self._number[self._graph.member(node)[0].name, 0]

    def glyph(self, vertex: int) -> Glyph:
        name, lag = self._vertices[vertex]
        if self.skeleton.is_observation[vertex]:
            return self._square(name)
        marks = variable_marks(self._graph, self._variables[name], slice(None))
        has_lags = any(other != 0 for variable, other in self._vertices if variable == name)
        if has_lags and lag == 0 and self._factors[name]:
            marks.discard("flat")  # it has a parent; the flat start shows on the earlier member
        plate, index = self._plate(name)[0], self._index(name, lag)
        title = name if lag == 0 else f"{name}[{index}]"
        glyph = Glyph("variable", self._labels.name(name, index), title, marks, plate=plate)
        if lag == 0:
            self.stands_for[glyph] = name
        return glyph

    def factor(self, vertex: int) -> Glyph | None:
        name, lag = self._vertices[vertex]
        is_defined = lag == 0 and self._factors[name] and name in self._graph.named
        return self._square(name) if is_defined else None

    def _square(self, name: str) -> Glyph:
        factors = self._factors[name]
        main = max(factors, key=lambda factor: len(factor._mean.terms))
        marks: set[Mark] = {"singular"} if any(map(is_singular, factors)) else set()
        plate, index = self._plate(name)
        label = factor_label(self._labels.name(name, index))
        if main.name is not None:
            label = self._labels.name(main.name, index)
        glyph = Glyph("factor", label, main.name or f"f_{name}", marks, plate=plate)
        self.stands_for[glyph] = name
        return glyph

    def factors_of(self, name: str) -> tuple[list[Factor], str]:
        """A variable's factors, those with most parents first, and its index, such as "[i]"."""
        factors = [factor for factor in self._factors[name] if len(factor.child._members)]
        index = self._plate(name)[1]
        return sorted(factors, key=lambda f: -len(f._mean.terms)), index and f"[{index}]"

    def members_of(self, factor: Factor) -> str:
        """The members that a factor defines, counted as in their plate's caption."""
        name, members = factor.child._variable.name, np.sort(factor.child._members)
        index, run = self._plate(name)[1], range(members[0], members[-1] + 1)
        if len(run) > len(members):
            return f"some {index}"
        return _range(self._variables[self._home[name]], index, run)

    def parent_namer(self, factor: Factor) -> Callable[[Term], str]:
        """What the picture calls the parent in each of a factor's terms."""
        child = factor.child._variable
        members = factor._kept if child._is_hidden else factor.child._members

        def named(term: Term) -> str:
            lengths, (parent, parents, _) = term.spelt_out(len(members))
            lag: int | None = 0
            if lengths is None and self._home[child.name] == self._home[parent.name]:
                gaps = members - parents
                is_regular = (gaps == gaps[0]).all() and (parent.name, gaps[0]) in self._number
                lag = int(gaps[0]) if is_regular else _ELSEWHERE
            label = self._labels.name(parent.name, self._index(parent.name, lag))
            return "Σ " * (lengths is not None) + label.inline()

        return named

    def _index(self, name: str, lag: int | None) -> str:
        index = self._plate(name)[1]
        if lag == 0 or not index:
            return index
        return f"pa({index})" if lag is _ELSEWHERE else f"{index}{-lag:+}".replace("-", "−")

    def _lags(self, child: str, parent: str, parts: list[tuple[Ints, Ints]]) -> list[int | None]:
        """How many places before its child each parent stands, if that is regular."""
        own, size = self._variables[child], self._variables[parent].size
        if own.size is None or size is None or (own.size != size and not own._is_hidden):
            return [_ELSEWHERE]
        found: set[int] = set()
        for children, parents in parts:
            gaps = children - parents
            if (gaps != gaps[0]).any():
                return [_ELSEWHERE]
            found.add(int(gaps[0]))
        # Members added one call at a time have a single gap each, and yet may form any tree.
        if len(found) > _MOST_LAGS:
            return [_ELSEWHERE]
        # Observations of x[1:] - x[:-1] are one fewer than the members that they span.
        if own.size != size and (own.size < 2 or size - own.size != max(found) - min(found)):
            return [_ELSEWHERE]
        return [*sorted(found, reverse=True)]

    def _homes(self, paired: list[tuple[str, str]]) -> dict[str, str]:
        """For each variable, the one that stands for its plate."""
        groups = {name: [name] for name in self._variables}
        for child, parent in paired:
            small, large = sorted([groups[child], groups[parent]], key=len)
            if small is not large:
                large += small
                groups.update(dict.fromkeys(small, large))
        first: dict[int, str] = {}
        return {name: first.setdefault(id(group), name) for name, group in groups.items()}

    def _nesting(self, terms: dict[tuple[str, str], list[tuple[Ints, Ints]]]) -> dict[str, str]:
        """The plate that each lies within: the finest of its parents', unless they cross."""
        variables, above = self._variables, defaultdict[str, set[str]](set)
        for (child, parent), parts in terms.items():
            inner, outer = variables[child], variables[parent]
            if outer.size is None or inner._count <= outer._count:
                continue
            uses = np.bincount(np.concatenate([children for children, _ in parts]))
            if uses.max() == 1:
                above[self._home[child]].add(self._home[parent])
        within: dict[str, str] = {}
        for home in TopologicalSorter(above).static_order():
            if above.get(home):
                chain = [max(sorted(above[home]), key=lambda name: variables[name]._count)]
                while chain[-1] in within:
                    chain.append(within[chain[-1]])
                if above[home] <= set(chain):
                    within[home] = chain[0]
        return within

    def _plate(self, name: str) -> tuple[Plate | None, str]:
        """A variable's plate and its index, lettered in the order in which they are asked for."""
        if self._variables[name].size is None:
            return None, ""
        chain = [self._home[name]]
        while chain[-1] in self._outer:
            chain.append(self._outer[chain[-1]])
        outer = None
        for home in reversed(chain):
            if home not in self._plates:
                taken = {letter for _, letter in self._plates.values()}
                letters = "t" * (home in self._series) + _LETTERS
                index = next((c for c in letters if c not in taken), f"i{len(taken)}")
                text = _range(self._variables[home], index, range(self._variables[home]._count))
                self._plates[home] = Plate(text, outer), index
            outer = self._plates[home][0]
        return self._plates[chain[0]]


def _range(variable: Variable, index: str, members: range) -> str:
    """By the members' labels if they are short, and else counted from 1, as on paper."""
    if not members:
        return f"{index}: none"
    places, comma = (members, ", ") if len(members) <= 3 else ((members[0], members[-1]), ", …, ")
    ends = [] if variable.labels is None else [str(variable.labels[k]) for k in places]
    if not ends or max(map(len, ends)) > 16:
        ends = [f"{k + 1:,}" for k in places]
    return printable(f"{index} = {comma.join(ends)}")

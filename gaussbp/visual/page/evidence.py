"""The log evidence as a sum: a term for each factor on the way in, and one for the root."""

from collections.abc import Collection, Sequence

from gaussbp._util.text import number
from gaussbp.errors import DegenerateEvidenceError
from gaussbp.graph.names import Node
from gaussbp.inference.board import Board
from gaussbp.inference.edges import Edge
from gaussbp.inference.posterior import Posterior
from gaussbp.visual.markup import element
from gaussbp.visual.mathml import formula, math, numeral
from gaussbp.visual.page.rules import Rules

_NO_DENSITY = "there is none, as some noise-free observations are redundant."


class Ledger:
    def __init__(
        self, board: Board, roots: Sequence[int], inward: Sequence[Edge], posterior: Posterior
    ) -> None:
        """`board` has every final message."""
        self._roots = roots
        self.edges = [edge for edge in inward if not edge.to_factor]
        try:
            self._total: float | None = posterior.log_evidence
        except DegenerateEvidenceError:
            self._total = None

        # A message's log c holds the terms of all factors behind it.
        self._gathered = {edge: board.latest(edge).log_c for edge in self.edges}
        self._behind = {
            edge: [earlier for source in board.inputs(edge) for earlier in board.inputs(source)]
            for edge in self.edges
        }
        self._integrals = sum(board.belief(root).log_integral for root in roots)
        graph = posterior._graph
        self._constant = graph.defined.sum() > len({edge.factor for edge in self.edges})

    @property
    def verdict(self) -> str:
        return _NO_DENSITY if self._total is None else f"its log is {_signed(self._total)}."

    def markup(self, rules: Rules) -> str:
        """A tile for each of `edges`, then those that wait for all of them."""
        if self._total is None:
            return ""
        terms = [
            (
                math(rules.name(Node(edge.factor, True))),
                self._gathered[edge] - self._sum(self._behind[edge]),
            )
            for edge in self.edges
        ]
        root = rules.name(Node(self._roots[0])) if len(self._roots) == 1 else formula("roots")
        terms.append((math(formula("∫ d $x", x=root)), self._integrals - self._running(self.edges)))
        if self._constant:
            terms.append(("data alone", self._total - self._integrals))
        return "".join(
            element("li", element("span", name), math(numeral(term))) for name, term in terms
        )

    def headline(self, final: Collection[Edge] | None) -> str:
        """The sum over the factors whose messages are `final`, or without them the whole."""
        if self._total is None:
            return f"The log evidence: {_NO_DENSITY}"
        if final is None:
            return f"log evidence = {element('output', _signed(self._total))}"
        return f"log c so far = {element('output', _signed(self._running(final)))}"

    def _running(self, final: Collection[Edge]) -> float:
        arrived = [edge for edge in self.edges if edge in final]
        passed_on = {earlier for edge in arrived for earlier in self._behind[edge]}
        return self._sum([edge for edge in arrived if edge not in passed_on])

    def _sum(self, edges: Sequence[Edge]) -> float:
        return sum(self._gathered[edge] for edge in edges)


def _signed(value: float) -> str:
    return number(value, 0.1 if abs(value) < 1e300 else 0.0).replace("-", "−")

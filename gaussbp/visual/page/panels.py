"""What the page says about each step: a title, one sentence, the rule and the numbers.

A panel is a list of pieces of HTML, so that a piece which many steps share is stored once.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Node
from gaussbp.inference.edges import Edge
from gaussbp.messages.message import Message
from gaussbp.visual.cloud import Cloud
from gaussbp.visual.markup import element, text
from gaussbp.visual.mathml import constraint, formula, math, matrix, numeral
from gaussbp.visual.page.rules import Rules

Arrival = tuple[Edge, Message]

_HEADS = ("", "message", math(formula("log c")), math(formula("C")), math(formula("u")), "reads as")
_TABLE = (
    '<div class="scroll" tabindex="0" role="group" aria-label="Numbers"><table class="numbers">'
)
_HEAD = element("tr", *(element("th", head, scope="col") for head in _HEADS))
_END = "</table></div>"


class Panels:
    def __init__(self, graph: FlatGraph, rules: Rules) -> None:
        self._graph, self._rules = graph, rules
        self._row, self._cloud = cache(self._make_row), cache(Cloud.of)
        self._rule = cache(rules.message)

    def opening(self, how: str) -> list[str]:
        start = "Every message starts as the function 1, which says nothing."
        rules = (
            formula(
                "m_$a ( x ) = ∏_$h m_$b ( x )",
                a=formula("x → f"),
                h=formula("h ≠ f"),
                b=formula("h → x"),
            ),
            formula(
                "m_$a ( x ) = ∫ f ( x , z ) m_$b ( z ) d z", a=formula("f → x"), b=formula("z → f")
            ),
            formula("m ( x ) = c exp ( −½ x^T C x + u^T x )"),
        )
        words = (
            "A variable multiplies what its other factors told it:",
            "A factor multiplies in its density, and integrates out its other variables:",
            "Every message is Gaussian in form, so three things describe it:",
        )
        lines = (
            element("p", w) + element("div", math(r), class_="line")
            for w, r in zip(words, rules, strict=True)
        )
        return [_title("Before the first message"), _sentence(f"{start} {how}"), _box(*lines)]

    def message(
        self, edge: Edge, arrivals: Sequence[Arrival], sent: Message, final: bool
    ) -> list[str]:
        inputs = tuple(other for other, _ in arrivals)
        badge = element("span", "final" if final else "provisional", class_="badge")
        meaning = f"{self._action(edge, inputs)}: {self._reading(edge.variable, sent)}"
        ending = "." if final else ", for now, as not all of its inputs are final."
        triplet = self._rules.triplet(edge, [message for _, message in arrivals], sent)
        return [
            _title(f"{math(self._rules.arrow(edge))} {badge}"),
            _sentence(meaning + ending),
            *('<div class="rule">', self._rule(edge, inputs), triplet, "</div>"),
            *self._table(arrivals, self._row("out", math(self._rules.arrow(edge)), sent)),
        ]

    def evidence(
        self,
        roots: Sequence[int],
        arrivals: Sequence[Arrival],
        beliefs: Sequence[Message],
        verdict: str,
    ) -> list[str]:
        rows = [
            self._row("out", f"belief in {self._name(root)}", belief)
            for root, belief in zip(roots, beliefs, strict=True)
        ]
        where = self._name(roots[0]) if len(roots) == 1 else "each root"
        words = (
            f"Every factor has now reached {where}, so the integral of its belief is the "
            f"density of all the data: {verdict}"
        )
        return [
            _title("The evidence"),
            _sentence(words),
            _box(self._rules.evidence(roots)),
            *self._table(arrivals, *rows),
        ]

    def root_draw(self, node: int, belief: Message, values: Floats) -> list[str]:
        name = self._name(node)
        words = f"Sampling starts at the root: the belief in {name} is its posterior, so draw it."
        return [
            _title(f"Draw {name}"),
            _sentence(words),
            _box(self._rules.root_draw(node)),
            *self._table([], self._row("in", f"belief in {name}", belief)),
            _draws([("drawn", name, values)]),
        ]

    def draw(self, edge: Edge, arrivals: Sequence[Arrival], values: dict[int, Floats]) -> list[str]:
        """The variables behind a factor, given the one that `edge` points to."""
        inputs = [other for other, _ in arrivals]
        drawn, given = self._listed([other.variable for other in inputs]), self._name(edge.variable)
        how = "jointly " * (len(inputs) > 1)
        words = (
            f"For each draw of {given}, draw {drawn} {how}from the factor that joins them, "
            "times what came in on the way to the root."
        )
        rows = [("given", given, values[edge.variable])]
        rows += [("drawn", self._name(other.variable), values[other.variable]) for other in inputs]
        rule = _box(self._rules.draw(edge, inputs))
        return [
            _title(f"Draw {drawn} given {given}"),
            _sentence(words),
            rule,
            *self._table(arrivals),
            _draws(rows),
        ]

    def _action(self, edge: Edge, inputs: Sequence[Edge]) -> str:
        variable, factor = (
            self._name(edge.variable),
            math(self._rules.name(Node(edge.factor, True))),
        )
        if edge.to_factor:
            if not inputs:
                return f"{variable} has no other factor to hear from"
            if len(inputs) == 1:
                return f"{variable} passes on what its one other factor told it"
            return (
                f"{variable} multiplies what its {len(inputs)} other factors told it, "
                f"and leaves out {factor} so that nothing counts twice"
            )
        sources = self._listed([other.variable for other in inputs])
        if edge.variable == edge.factor:
            return (
                f"The factor predicts {variable} from {sources}"
                if inputs
                else f"The factor sends the prior of {variable}"
            )
        if not self._graph.latent[edge.factor]:
            allowing = f", allowing for {sources}" if inputs else ""
            return (
                f"The observation {self._name(edge.factor)} is evidence about {variable}{allowing}"
            )
        return f"The factor carries what is known of {sources} back to {variable}"

    def _reading(self, node: int, message: Message) -> str:
        name, cloud = self._name(node), self._cloud(message)
        informed, exact = message.dim - cloud.flat.shape[1], len(message.constraints[1])
        if not informed:
            return f"the message is flat, and says nothing about {name}"
        if message.dim == 1 or (message.is_proper and message.dim <= 3):
            values = ", ".join(map(_unbroken, cloud.readings()))
            return (
                f"by this message alone, {name} is {values if message.dim == 1 else f'({values})'}"
            )
        fixed = f", {exact} of them exactly" if exact else ""
        return f"the message informs {informed} of the {message.dim} directions of {name}{fixed}"

    def _name(self, node: int) -> str:
        return math(self._rules.name(Node(node)))

    def _listed(self, nodes: Sequence[int]) -> str:
        if len(nodes) > 3:
            return f"{self._name(nodes[0])} and {len(nodes) - 1} others"
        return " and ".join(map(self._name, nodes))

    def _table(self, arrivals: Sequence[Arrival], *rows: str) -> list[str]:
        incoming = [self._row("in", math(self._rules.arrow(e)), message) for e, message in arrivals]
        return [_TABLE + _HEAD, *incoming, *rows, _END]

    def _make_row(self, role: str, what: str, message: Message) -> str:
        numbers = numeral(message.log_c, 6), matrix(message.C), matrix(message.u)
        readings = "<br>".join(self._cloud(message).readings())
        cells = [element("th", role, scope="row"), element("td", what)]
        cells += [
            element("td", math(n), class_=k)
            for n, k in zip(numbers, ("log-c", "C", "u"), strict=True)
        ]
        rows = [element("tr", *cells, element("td", readings))]
        if len(message.constraints[1]):
            rows.append(
                element(
                    "tr", element("td"), element("td", "times ", constraint(message), colspan=5)
                )
            )
        return element("tbody", *rows, class_=role)


def _draws(rows: Sequence[tuple[str, str, Floats]]) -> str:
    numbers = (element("th", f"draw {k + 1}", scope="col") for k in range(len(rows[0][2])))
    lines = [element("tr", element("td"), *numbers)]
    for role, name, values in rows:
        cells = (element("td", math(matrix(np.atleast_1d(value)))) for value in values)
        lines.append(
            element("tr", element("th", f"{role} {name}", scope="row"), *cells, class_=role)
        )
    table = element("table", *lines, class_="draws")
    return element("div", table, class_="scroll", tabindex=0, role="group", aria_label="Draws")


def _unbroken(words: str) -> str:
    return text(words).replace(" ", "\N{NO-BREAK SPACE}")


def _title(markup: str) -> str:
    return element("h2", markup)


def _sentence(markup: str) -> str:
    return element("p", markup, class_="meaning")


def _box(*lines: str) -> str:
    return element("div", *lines, class_="rule")

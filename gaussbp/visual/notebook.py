"""How graphs, posteriors and messages show in a notebook."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gaussbp._util.display import markup
from gaussbp._util.text import number
from gaussbp.graph.model import FactorGraph
from gaussbp.inference.passing import MessagePassing
from gaussbp.inference.posterior import Posterior
from gaussbp.learning.summary import Summary
from gaussbp.messages.message import Message
from gaussbp.visual.cloud import Cloud
from gaussbp.visual.figure.draw import draw
from gaussbp.visual.markup import element, text
from gaussbp.visual.mathml import constraint, formula, math, matrix, numeral

_ROWS, _ROWS_EACH, _MOST_DIM = 30, 10, 12


@markup.register
def _graph(graph: FactorGraph) -> str:
    return draw(graph).to_svg()


@markup.register
def _passing(passing: MessagePassing) -> str:
    snapshot: Any = passing._source
    return draw(snapshot, messages=passing).to_svg()


@markup.register
def _posterior(posterior: Posterior) -> str:
    """The first latent coordinates of each variable."""
    graph, rows, listed = posterior._graph, list[str](), 0
    for variable in graph.named.values():
        if len(rows) >= _ROWS:
            break
        places = np.argwhere(np.isnan(graph.view(graph.value, variable)))
        shown = places[: min(_ROWS_EACH, _ROWS - len(rows))].tolist()
        for member, coordinate in shown:
            own = variable if variable.size is None else variable[member]
            mean, var = (
                np.ravel(moment(own))[coordinate] for moment in (posterior.mean, posterior.var)
            )
            name = variable._node_name(member) + ("" if variable.dim is None else f"[{coordinate}]")
            rows.append(_row(_name(name), number(mean, var**0.5), number(var**0.5)))
        if more := len(places) - len(shown):
            rows.append(_row(_name(f"… {more:,} more of {variable.name}"), "", ""))
        listed += len(places)
    if rest := int(np.isnan(graph.value[: graph.start[graph.shown]]).sum()) - listed:
        rows.append(_row(f"… {rest:,} more", "", ""))
    head = element("tr", *(element("th", word) for word in ("variable", "mean", "sd")))
    caption = element("caption", text(repr(posterior)[1:-1]))
    return element("table", caption, element("thead", head), element("tbody", *rows))


@markup.register
def _message(message: Message) -> str:
    if message.dim > _MOST_DIM:
        return element("pre", text(repr(message)))
    values = {"log c": numeral(message.log_c, 6), "C": matrix(message.C), "u": matrix(message.u)}
    rows = [_row(math(formula(name)), math(value)) for name, value in values.items()]
    if len(message.constraints[1]):
        rows.append(_row("times", constraint(message)))
    rows.append(_row("reads as", "<br>".join(Cloud.of(message).readings())))
    caption = element("caption", math(formula("c exp ( −½ x^T C x + u^T x )")))
    return element("table", caption, element("tbody", *rows))


@markup.register
def _summary(summary: Summary) -> str:
    (title, *head), sections, notes = summary._parts
    lines = [element("strong", text(title)), *map(_name, head)]
    parts = [element("p", "<br>".join(lines))]
    for caption, header, rows, names in sections:

        def line(tag: str, cells: Sequence[str], names: int = names) -> str:
            left, right = "text-align:left", "text-align:right;white-space:pre"
            words = (element("th", _name(cell), style=left) for cell in cells[:names])
            numbers = (element(tag, text(cell), style=right) for cell in cells[names:])
            return element("tr", *words, *numbers)

        body = element("tbody", *(line("td", row) for row in rows))
        above = element("caption", text(caption), style="caption-side:top;text-align:left")
        parts.append(element("table", above, element("thead", line("th", header)), body))
    return element("div", *parts, *(element("p", _name(note)) for note in notes))


def _name(words: str) -> str:
    # A notebook would set what stands between two dollar signs as TeX, but not in <code>.
    return element("code", text(words), style="background:none")


def _row(head: str, *cells: str) -> str:
    return element("tr", element("th", head, scope="row"), *(element("td", cell) for cell in cells))

"""The page of a graph with cycles: loopy beliefs against the true marginals, by iteration."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.text import counted
from gaussbp.graph.clumping.search import MAX_DIM, find_clumps
from gaussbp.graph.cycles import describe_cycle
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names, Node
from gaussbp.graph.tree import joining_edges
from gaussbp.inference.loopy.run import TOL, Limits, Loopy
from gaussbp.inference.passing import TwoPass
from gaussbp.inference.posterior import Posterior
from gaussbp.inference.schedules import Flooding, Random
from gaussbp.messages.message import Message
from gaussbp.messages.noise import Noise
from gaussbp.visual.cloud import Cloud
from gaussbp.visual.markup import element, text
from gaussbp.visual.mathml import math, symbol
from gaussbp.visual.page.cards import Card
from gaussbp.visual.page.curves import across, chart
from gaussbp.visual.page.request import OWN, Request
from gaussbp.visual.page.stage import still
from gaussbp.visual.page.story import Json

if TYPE_CHECKING:
    from gaussbp.inference.loopy.circuit import Circuit

MOST_ITERATIONS = 200
_EVERY_ONE, _THEN_EVERY = 40, 10  # iterations that get a frame
_HOW = {
    "Two passes": "Each iteration goes in to the root and back out.",
    "Flooding": "Each iteration sends them all at once.",
    "Random": "Each iteration sends them all, in a new random order.",
    "Residual": "Each iteration sends them all, those that would change most first.",
    OWN: "They go in the order that you gave.",
}


class Truth:
    """The exact marginals, by clumping."""

    def __init__(self, graph: FlatGraph, values: Mapping[str, Noise]) -> None:
        post = Posterior(graph.with_clumps(find_clumps(graph, MAX_DIM)), values, None, "auto")
        self.clouds = {}
        for node in np.flatnonzero(graph.latent).tolist():
            variable, member = graph.member(node)
            own = variable if variable.size is None else variable[member]
            self.clouds[node] = Cloud.normal(np.ravel(post.mean(own)), np.atleast_2d(post.cov(own)))
        self._mean, self._sd = _joined(list(self.clouds.values()))

    def errors(self, beliefs: list[Cloud]) -> tuple[float, float]:
        """The worst mean's, in true sds, and the worst variance's, as a share. NaN while flat."""
        (mean, sd), varies = _joined(beliefs), self._sd > 0
        if np.isinf(sd).any():
            return np.nan, np.nan
        errors = (
            (mean - self._mean)[varies] / self._sd[varies],
            (sd[varies] / self._sd[varies]) ** 2 - 1,
        )
        of_means, of_variances = (float(abs(error).max(initial=0)) for error in errors)
        return of_means, of_variances


def _joined(clouds: list[Cloud]) -> tuple[Floats, Floats]:
    return np.concatenate([c.centre for c in clouds]), np.concatenate([c.sd for c in clouds])


class Run:
    """One schedule at one damping, with the beliefs before and after each iteration."""

    def __init__(
        self, graph: FlatGraph, values: Mapping[str, Noise], schedule: Any, damping: float
    ) -> None:
        nodes = np.flatnonzero(graph.latent).tolist()
        self.damping = damping
        self.beliefs = [[Cloud.of(Message.flat(int(graph.dim[node]))) for node in nodes]]

        def watch(circuit: "Circuit") -> None:
            self.beliefs.append([Cloud.of_rows(circuit.belief(node)) for node in nodes])

        self.result = Loopy(graph, values, schedule, Limits(damping, TOL, MOST_ITERATIONS), watch)


class LoopyStory:
    """Markup is stored once, in `pieces`, and frames refer to it by number."""

    def __init__(self, graph: FlatGraph, values: Mapping[str, Noise], request: Request) -> None:
        self._graph, self._values, self._request = graph, values, request
        self._truth, self._pieces = Truth(graph, values), dict[str, int]()
        self._cards = [
            Card(exact, [], graph.value[graph.start[node] : graph.start[node + 1]])
            for node, exact in self._truth.clouds.items()
        ]

    def page(self, damping: float) -> tuple[dict[str, str], Json]:
        """The parts of the page, and its data: a run for each schedule and damping."""
        request, dampings, runs = self._request, sorted({0.0, 0.5, damping}), []
        seed = int(request.generator.integers(2**32))  # each damping gets the same orders
        plans: dict[str, Any] = dict(
            zip(_HOW, (TwoPass(request.root), Flooding(), Random(seed)), strict=False)
        )
        if request.is_own or request.first not in plans:
            plans[request.first] = request.schedule
        for name, plan in plans.items():
            alike = [Run(self._graph, self._values, plan, each) for each in dampings]
            runs.append([self._shown(run, alike, _HOW[name]) for run in alike])
        names = Names(self._graph)
        cycle = describe_cycle(self._graph, *joining_edges(self._graph)).cycle
        picture, keys = still(
            self._graph, request.labels, set(map(names.node, cycle)), request.direction
        )
        cards = (
            card.markup(names.variable(node), math(symbol(request.labels.node(Node(node)))))
            for node, card in zip(self._truth.clouds, self._cards, strict=True)
        )
        options = (
            element("option", f"{d:g}", selected="" if d == damping else None) for d in dampings
        )
        select = element("select", *options, id="damping", autocomplete="off")
        parts = {
            "options": request.options(plans),
            "choices": element("label", "Damping ", select),
            "graph": picture,
            "keys": keys,
            "cards": "".join(cards),
        }
        return parts, {"runs": runs, "pieces": list(self._pieces)}

    def _shown(self, run: Run, alike: list[Run], how: str) -> Json:
        count, last = run.result.iterations, max(other.result.iterations for other in alike)
        errors = list(map(self._truth.errors, run.beliefs))
        residuals = {
            "chosen" if other is run else f"other dash-{k}": other.result.residuals.tolist()
            for k, other in sorted(enumerate(alike), key=lambda pair: pair[1] is run)
        }
        legend = (
            element(
                "li",
                f"damping {other.damping:g}",
                class_="chosen" if other is run else f"other dash-{k}",
            )
            for k, other in enumerate(alike)
        )
        of_means, of_variances = zip(*errors[1:], strict=True)
        frames = [
            {
                "iteration": k,
                "across": across(k, last),
                "panel": self._piece(_words(run, k, errors[k], how)),
                "beliefs": [
                    list(map(self._piece, card.shapes(cloud)))
                    for card, cloud in zip(self._cards, run.beliefs[k], strict=True)
                ],
            }
            for k in range(count + 1)
            if k <= _EVERY_ONE or k % _THEN_EVERY == 0 or k == count
        ]
        return {
            "frames": frames,
            "residuals": chart(residuals, last, "The residual, by iteration")
            + element("ul", *legend, class_="legend"),
            "errors": chart(
                {"chosen": of_means, "variances": of_variances},
                last,
                "The errors of the means and of the variances, by iteration",
            ),
        }

    def _piece(self, markup: str) -> int:
        return self._pieces.setdefault(markup, len(self._pieces))


def _words(run: Run, k: int, errors: tuple[float, float], how: str) -> str:
    result, title = run.result, f"Iteration {k}"
    if not k:
        title = "Before the first iteration"
        words = (
            "On a cycle no message is ever ready, so each starts as the function 1, and is sent "
            f"again and again. {how}"
        )
    elif np.isnan(errors[0]):
        words = "Some beliefs are still flat."
    else:
        words = (
            f"The residual is {result.residuals[k - 1]:.2g}. The worst mean is off by "
            f"{errors[0]:.2g} sd, and the worst variance by {100 * errors[1]:.3g}%."
        )
    if k == result.iterations and result.converged:
        title = f"Converged in {counted(k, 'iteration')}"
        words += " The means are exact."
        words += " More iterations would not mend the variances." * (errors[1] > TOL**0.5)
    elif k == result.iterations:
        title = f"Not converged after {counted(k, 'iteration')}"
        words += f" {result._failure.replace('Raise max_iter.', 'It is still falling.')}"
    return element("h2", title) + element("p", text(words), class_="meaning")

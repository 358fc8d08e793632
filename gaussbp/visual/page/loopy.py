"""The page of a graph with cycles: loopy beliefs against the true marginals, by iteration."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice, takewhile
from typing import TYPE_CHECKING, Any

import numpy as np

from gaussbp._util.arrays import Floats, as_generator
from gaussbp._util.text import counted
from gaussbp.errors import ImproperPosteriorError, InconsistentObservationsError
from gaussbp.graph.clumping.search import MAX_DIM, find_clumps
from gaussbp.graph.covariances import Values
from gaussbp.graph.cycles import describe_cycle
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.names import Names
from gaussbp.graph.tree import joining_edges
from gaussbp.inference.loopy.run import TOL, Limits, Loopy
from gaussbp.inference.passing import MessagePassing, TwoPass
from gaussbp.inference.posterior import Posterior
from gaussbp.inference.schedules import Flooding, Random
from gaussbp.inference.steps import Step
from gaussbp.messages.message import Message
from gaussbp.messages.noise import Noise
from gaussbp.visual.cloud import Cloud
from gaussbp.visual.markup import element, text
from gaussbp.visual.page.cards import Card
from gaussbp.visual.page.curves import across, chart
from gaussbp.visual.page.replay import Json, Replay
from gaussbp.visual.page.request import BY_HAND, OWN, Request
from gaussbp.visual.page.stage import stage
from gaussbp.visual.page.turns import by_hand

if TYPE_CHECKING:
    from gaussbp.inference.loopy.circuit import Circuit

MOST_ITERATIONS = 200
_EVERY_ONE, _THEN_EVERY = 40, 10  # iterations that get a frame
_MESSAGES, _DEEPEST = 400, 8  # message by message: about so many, in at most so many iterations
_CHART = 270.0
_IN_TURN = (
    "Click an edge to send its next message. Round a cycle they go again and again, "
    "each time after those that they are made from."
)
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
    """Every iteration of `loopy`, and the first few of `MessagePassing` message by message."""

    def __init__(self, graph: FactorGraph, covariances: Values, request: Request) -> None:
        self._fresh = partial(MessagePassing, graph, covariances, cycles=True)
        self._mp, self._request = self._fresh(), request
        self._graph, self._values = flat, values = self._mp._graph, self._mp._values
        self._truth = Truth(flat, values)
        self._cards = {
            node: Card(exact, [], flat.value[flat.start[node] : flat.start[node + 1]])
            for node, exact in self._truth.clouds.items()
        }
        self._replay = Replay(self._mp, request.labels, self._cards)
        self._depth = min(max(_MESSAGES // len(self._mp.edges), 2), _DEEPEST)

    def page(self, damping: float) -> tuple[dict[str, str], Json]:
        """The parts of the page, and its data: a run for each schedule and damping."""
        request, replay, dampings = self._request, self._replay, sorted({0.0, 0.5, damping})
        seed = int(request.generator.integers(2**32))  # each damping gets the same orders
        plans: dict[str, Any] = dict(
            zip(_HOW, (TwoPass(request.root), Flooding(), Random(seed)), strict=False)
        )
        if request.is_own or request.first not in plans:
            plans[request.first] = request.schedule
        runs, schedules, steps = [], [], []
        for name, plan in plans.items():
            alike = [Run(self._graph, self._values, plan, each) for each in dampings]
            runs.append([self._shown(run, alike, _HOW[name]) for run in alike])
            steps.append(self._steps(plan))
            schedules.append([self._opening(_HOW[name]), *replay.rounds(steps[-1])])
        schedules.append([self._opening(_IN_TURN)])
        turns, beliefs = by_hand(replay, self._mp, steps[0])
        cards = [
            card | {"beliefs": own} for card, own in zip(replay.card_list(), beliefs, strict=True)
        ]

        cycle = describe_cycle(self._graph, *joining_edges(self._graph)).cycle
        lit = set(map(Names(self._graph).node, cycle))
        choices = _menu("Step by", "pace", ["iteration", "message"], "iteration")
        choices += _menu("Damping", "damping", [f"{d:g}" for d in dampings], f"{damping:g}")
        parts = stage(self._mp._source, request, replay.edges, lit) | {
            "options": request.options([*plans, BY_HAND]),
            "choices": choices,
            "cards": replay.card_markup(),
        }
        data = {"runs": runs, "schedules": schedules, "turns": turns, "cards": cards}
        return parts, data | {"edges": replay.edge_list(), "pieces": list(replay.pieces)}

    def _opening(self, how: str) -> Json:
        words = f"{how} These are the first {self._depth} iterations, without damping."
        return self._replay.opening(self._replay.panels.opening(words))

    def _steps(self, plan: Any) -> Sequence[Step]:
        """The first iterations. A user's schedule may never end, and is cut short."""
        mp, most = self._fresh(), self._depth * len(self._mp.edges)
        if type(plan) is Random:  # a new order in each iteration
            plan = Random(as_generator(plan.rng))
        # Rounding that a cycle amplifies can break noise-free factors. `Run` says so.
        with suppress(InconsistentObservationsError, ImproperPosteriorError):
            for _ in range(self._depth):
                items = islice(mp._items(plan), most)
                mp.run(takewhile(lambda _: len(mp._steps) < most, items))
        return mp.steps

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
                "across": across(k, last, _CHART),
                "panel": self._replay.stored([_words(run, k, errors[k], how)]),
                "beliefs": [
                    self._replay.stored(card.shapes(cloud))
                    for card, cloud in zip(self._cards.values(), run.beliefs[k], strict=True)
                ],
            }
            for k in range(count + 1)
            if k <= _EVERY_ONE or k % _THEN_EVERY == 0 or k == count
        ]
        return {
            "frames": frames,
            "residuals": chart(residuals, last, "The residual, by iteration", _CHART)
            + element("ul", *legend, class_="legend"),
            "errors": chart(
                {"chosen": of_means, "variances": of_variances},
                last,
                "The errors of the means and of the variances, by iteration",
                _CHART,
            ),
        }


def _menu(words: str, key: str, options: list[str], first: str) -> str:
    items = (element("option", each, selected="" if each == first else None) for each in options)
    return element("label", f"{words} ", element("select", *items, id=key, autocomplete="off"))


def _words(run: Run, k: int, errors: tuple[float, float], how: str) -> str:
    result, title = run.result, f"Iteration {k}"
    if not k:
        title = "Before the first iteration"
        words = (
            "On a cycle no message is ever ready, so each starts as the function 1, and is sent "
            f"again and again. {how} Click an edge to see its messages."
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

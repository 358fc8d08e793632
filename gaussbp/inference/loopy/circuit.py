"""The messages on every edge of a graph that may have cycles, in flat arrays."""

from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints, starts
from gaussbp._util.memory import require_memory
from gaussbp.engines.compiled.circulation import Beliefs, Wiring, send, settle
from gaussbp.engines.compiled.plan import plan_by_edge
from gaussbp.engines.compiled.space import clash_in, new_tally, new_work, stored_rows
from gaussbp.engines.compiled.stack import ROW_EXTRAS
from gaussbp.graph.traversal import grouped, spanning_forest
from gaussbp.messages.pooling import WIDEST
from gaussbp.messages.rows import Clash, Rows
from gaussbp.planning.equations import Equations

NONE = np.zeros(0, np.int64)


class Progress(NamedTuple):
    """What one iteration did.

    Attributes
    ----------
    residual : see `Loopy.residuals`
    has_grown : whether a message gained a direction or a constraint
    has_collapsed : whether a variance fell to the end of the floating-point range
    """

    residual: float
    has_grown: bool
    has_collapsed: bool
    clash: Clash | None


class Circuit:
    """Messages are numbered as in `compiled.circulation`, and start as the function 1."""

    def __init__(self, equations: Equations, damping: float) -> None:
        self.equations, self._damping = equations, damping
        order, bounds = grouped(equations.links.factor, len(equations.rows))
        links, dim = equations.links.take(order), equations.dim.astype(np.int64)
        edges, first_edge = grouped(links.node, len(dim))
        place = np.argsort(edges) - first_edge[links.node]
        columns = links.factor, links.node, place, edges, first_edge
        self.wiring = Wiring(*(column.astype(np.int64) for column in columns))
        self.count, sizes = len(order), 1 + dim * (dim + 1 + ROW_EXTRAS)

        widest = int(np.append(np.bincount(links.factor, dim[links.node]), dim).max(initial=1))
        require_memory(
            8.0 * sizes[links.node].sum(dtype=float) + sizes.sum(dtype=float) + 20.0 * widest**2,
            f"Passing {2 * self.count:,} messages, on up to {widest:,} coordinates,",
        )
        self._plan = plan_by_edge(equations, links, bounds, starts(np.tile(sizes[links.node], 2)))
        self._mail, self._before, self._trial = np.zeros((3, self._plan.slot[-1]))
        self._products = np.empty((2 * np.diff(first_edge) * sizes).max(initial=0))
        self._work = new_work(equations, widest, 1, new_tally())
        self._pair = np.empty((2, dim.max(initial=0) + 3, dim.max(initial=0)))
        slot, start = starts(sizes), starts(dim)
        self.beliefs = Beliefs(slot, np.zeros(slot[-1]), start, *np.empty((2, start[-1])))

    def two_passes(self, root: int | None) -> Ints:
        """Rank all nodes by their distance from the root. The first half of the messages goes to
        lower ranks, from the highest down, and the second half comes back."""
        factor, node, nodes = *self.wiring[:2], len(self.equations.dim)
        order, _ = spanning_forest(nodes + len(self.equations.rows), nodes + factor, node, root)
        rank = np.argsort(order)
        source = rank[np.append(node, nodes + factor)]
        is_inward = source > np.roll(source, self.count)
        return np.argsort(np.where(is_inward, -source, source), kind="stable")

    def every_message(self) -> Ints:
        return np.append(self.wiring.edges, self.count + np.arange(self.count))

    def in_turn(self, order: Ints) -> None:
        self._send(order, self._mail)

    def at_once(self, order: Ints) -> None:
        """All of them from the same earlier messages."""
        self._trial[:] = self._mail
        self._send(order, self._trial)
        self._mail, self._trial = self._trial, self._mail

    def latest(self, message: int) -> Rows:
        return self._rows(self._mail, message)

    def preview(self, message: int) -> Rows:
        """What sending would give. `confirm` then sends that."""
        self._send(np.array([message]), self._trial)
        return self._rows(self._trial, message)

    def confirm(self, message: int) -> None:
        self._mail[self._span(message)] = self._trial[self._span(message)]

    def belief(self, node: int) -> Rows:
        """As of the last `progress`."""
        stored = self.beliefs.mail[self.beliefs.slot[node] : self.beliefs.slot[node + 1]]
        return stored_rows(stored.copy(), int(self.equations.dim[node]), 1)

    def progress(self, unsent: Ints = NONE) -> Progress:
        """End an iteration. A message that it left out counts with the change that it is due."""
        mails = [self._mail]
        if len(unsent):
            self._trial[:] = self._mail
            self._send(unsent, self._trial)
            mails.insert(0, self._trial)
        space = self.beliefs, self._pair, self._work
        changes, grown, least = zip(
            *(settle(self._plan, self.wiring, self._before, mail, *space) for mail in mails),
            strict=True,
        )
        self._before[:] = self._mail
        residual = max(max(changes) / (1 - self._damping), float(any(grown)))
        return Progress(
            residual, any(grown), min(least) < 1 / WIDEST, clash_in(self._work.joint.tally)
        )

    def _send(self, order: Ints, out: Floats) -> None:
        send(
            self._plan,
            self.wiring,
            order,
            self._mail,
            out,
            self._damping,
            self._products,
            self._work,
        )

    def _span(self, message: int) -> slice:
        return slice(self._plan.slot[message], self._plan.slot[message + 1])

    def _rows(self, mail: Floats, message: int) -> Rows:
        dim = int(self._plan.dim[message % self.count])
        return stored_rows(mail[self._span(message)].copy(), dim, 1)

"""One card for each latent node, with the layers that the page swaps as its belief changes."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.text import printable
from gaussbp.inference.board import Board
from gaussbp.messages.message import Message
from gaussbp.visual.cloud import Cloud
from gaussbp.visual.markup import element
from gaussbp.visual.page.beliefs import plots_for

EVERY_SUBSET = 10
"""Up to this many factors at a node, a belief is stored for every subset of their messages."""


class Card:
    def __init__(self, exact: Cloud, others: Sequence[Cloud], observed: Floats) -> None:
        """Its plots leave room for the `others`."""
        self._exact, self._latent = exact, np.flatnonzero(np.isnan(observed)).tolist()
        self._plots = plots_for(exact, others, self._latent)

    def markup(self, name: str, symbol: str) -> str:
        plots = [
            element(
                "svg",
                element("g", plot.shape(self._exact), class_="exact"),
                element("g", plot.frame(), class_="axes"),
                element("g", class_="belief"),
                element("g", class_="drawn"),
                viewBox="0 0 {:g} {:g}".format(*plot.size),
                aria_hidden="true",
            )
            for plot in self._plots
        ]
        rows = ("belief", ""), ("exact", self._words(self._exact))
        words = element(
            "dl",
            *(element("div", element("dt", k), element("dd", v, class_=k)) for k, v in rows),
        )
        return element(
            "figure",
            element("figcaption", symbol),
            *plots,
            words,
            class_="card",
            title=f"exact: {rows[1][1].replace('<br>', ', ')}",
            aria_label=f"The belief in {printable(name)}",
        )

    def shapes(self, cloud: Cloud) -> list[str]:
        """What goes into each of the card's `belief` slots."""
        return [*(plot.shape(cloud) for plot in self._plots), self._words(cloud)]

    def _words(self, cloud: Cloud) -> str:
        readings = cloud.readings()
        return "<br>".join(readings[k] for k in self._latent)


class TreeCard(Card):
    def __init__(self, board: Board, node: int, observed: Floats) -> None:
        """`board` has every final message."""
        self._board, self.node, self.inputs = board, node, board.into(node)
        self._finals = [board.latest(edge) for edge in self.inputs]
        super().__init__(Cloud.of(board.belief(node)), list(map(Cloud.of, self._finals)), observed)

    def draws(self, values: Floats) -> list[str]:
        return [plot.draws(values.reshape(len(values), -1)) for plot in self._plots]

    def subsets(self) -> dict[str, list[Message]]:
        """The sets of final messages that a reader may bring about, under keys such as "0110"."""
        count = len(self._finals)
        masks: Sequence[int] = range(2**count)
        if count > EVERY_SUBSET:
            singles = [1 << k for k in range(count)]
            some = [0, *singles, *accumulate(singles)]
            masks = [*some, *(2**count - 1 - mask for mask in some)]
        keys = ("".join(str(mask >> k & 1) for k in range(count)) for mask in masks)
        return {
            key: [m for m, bit in zip(self._finals, key, strict=True) if bit == "1"] for key in keys
        }

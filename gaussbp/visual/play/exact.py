"""The exact posterior, with all latent nodes held as one: the limit of clumping.

One elimination gives every marginal, the evidence and joint draws. Unlike `infer` it needs no
plan, so a change of structure costs no more than a drag, and where the posterior is improper it
still tells the flat nodes from the others.
"""

from collections.abc import Mapping
from itertools import accumulate

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.messages.elimination import compress, integrate
from gaussbp.messages.noise import decorrelate
from gaussbp.messages.rows import Rows
from gaussbp.messages.rules import whitened
from gaussbp.visual.cloud import Cloud
from gaussbp.visual.play.model import Model
from gaussbp.visual.play.views import mapped


class Exact:
    """`clouds` has each latent node's marginal, unless the data are impossible."""

    def __init__(self, model: Model) -> None:
        variables = model.variables.values()
        bounds = [0, *accumulate(v.width for v in variables)]
        self._spans = {v.name: slice(*bounds[i : i + 2]) for i, v in enumerate(variables)}
        value = np.concatenate([np.zeros(0), *(v.value for v in variables)])
        latent = np.isnan(value)
        rest, joint = integrate(self._rows(model, value), int(latent.sum()))
        total = compress(rest)
        self.is_impossible = bool(total.clash and total.clash.contradiction)
        self.is_redundant, self.is_proper = total.clash is not None, not joint.flat.size
        self.log_evidence = total.log_scale + sum(factor.log_scale for factor in model.active)

        root, flat = (np.zeros((len(value), part.shape[1])) for part in (joint.root, joint.flat))
        value[latent], root[latent], flat[latent] = joint.offset[:, 0], joint.root, joint.flat
        self._joint = Cloud(value, root, flat)
        self.clouds = {v.name: self.of(v.name) for v in model.latent if not self.is_impossible}

    def of(self, name: str) -> Cloud:
        return Cloud(*(array[self._spans[name]] for array in self._joint))

    def of_sum(self, terms: Mapping[str, Floats]) -> Cloud:
        """Of Σ terms[x] @ x."""
        parts = zip(*map(self.of, terms), strict=True)
        return mapped(Cloud(*map(np.concatenate, parts)), np.hstack(list(terms.values())))

    def draws(self, count: int, seed: int) -> dict[str, Floats]:
        """(count, dim) for each node. One seed gives one noise, so draws follow a drag."""
        noise = np.random.default_rng(seed).standard_normal((count, self._joint.root.shape[1]))
        values = self._joint.centre + noise @ self._joint.root.T
        return {name: values[:, self._spans[name]] for name in self.clouds}

    def _rows(self, model: Model, value: Floats) -> Rows:
        """All factors, as rows on the latent coordinates."""
        count = sum(len(factor.offset) for factor in model.active)
        table, variance, at = np.zeros((count, len(value) + 1)), np.empty(count), 0
        terms, whitenings = np.zeros(count), []
        for factor in model.active:
            own = slice(at, at := at + len(factor.offset))
            for name, A in factor.terms.items():
                table[own, self._spans[name]] = A
            if factor.child is not None:
                table[own, self._spans[factor.child]] = -np.eye(len(factor.offset))
            seen = np.zeros(1) if factor.value is None else factor.value
            table[own, -1], terms[own] = seen - factor.offset, abs(seen) + abs(factor.offset)
            variance[own] = factor.cov.diagonal()
            if not factor.is_diagonal:
                whiten, variances = decorrelate(factor.cov[None], lambda _: "A covariance")
                whitenings.append((own, whiten[0]))
                variance[own] = variances[0]
            variance[own] *= factor.scale
        latent, known, coef = np.isnan(value), np.nan_to_num(value), table[:, :-1]
        rows = Rows.of(coef[:, latent], table[:, -1] - coef @ known, variance)
        rows.terms[:, -1] = terms + abs(coef) @ abs(known)
        for own, whiten in whitenings:
            part = whitened(rows.take(own), whiten)
            rows.table[own], rows.terms[own] = part.table, part.terms
        return rows

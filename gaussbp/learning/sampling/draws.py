"""`Draws`, the result of `mcmc`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from gaussbp._util.arrays import Floats, Ints, Seed, as_count, as_generator, as_level
from gaussbp._util.text import counted
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Covariance
from gaussbp.graph.variables import Members
from gaussbp.learning.sampling import pointwise, report
from gaussbp.learning.sampling.export import to_arviz
from gaussbp.learning.sampling.pointwise import Pointwise
from gaussbp.learning.sampling.stored import Stored
from gaussbp.learning.summary import Summary

if TYPE_CHECKING:
    import pandas as pd

_UNASKED = 62_500_000  # numbers in a log-likelihood that nobody asked for: 0.5 GB


class Draws(Stored):
    """Posterior draws by name, each of shape (chains, draws, ...). Made by `mcmc`.

    A covariance's draws are variances, or matrices. A wholly observed variable's are a read-only
    view, which takes no memory. `result["theta[A]"]` and `result[theta[:2]]` pick members.

    Attributes
    ----------
    method : "gibbs" or "marginal"
        The one that ran.
    chains, draws, warmup : int
    interrupted : bool
        Whether Ctrl-C cut the chains short.
    """

    def table(self, names: Iterable[Any] | str | None = None, level: float = 0.95) -> pd.DataFrame:
        """A row for each sd, correlation and latent coordinate; by default, of all that was kept.

        The columns are mean, sd, the central interval's lower and upper, and from ArviZ
        mcse_mean, mcse_sd, ess_bulk, ess_tail and r_hat. Poor ones give a `RuntimeWarning`.
        """
        table = report.table(self, self._names(names, list(self)), as_level(level))
        self._warn(report.problems(table, self.chains))
        return table

    def summary(self, names: Iterable[Any] | str | None = None, level: float = 0.95) -> Summary:
        """The priors and `table` as text, which has `.to_html()` and shows in a notebook.

        By default it has the covariances, and the variables with up to 20 latent coordinates.
        It gives a `RuntimeWarning` if R-hat or the effective sample size is poor.
        """
        summary, problems = report.summarise(self, self._names(names, None), as_level(level))
        self._warn(problems)
        return summary

    def posterior_predictive(
        self, *, draws: int | None = None, rng: Seed = None
    ) -> dict[str, Floats]:
        """New values of the observed variables, each node from its own factor.

        Its parents take their drawn values, or their observed ones.

        Parameters
        ----------
        draws : int, optional
            Use only so many of each chain, evenly spaced.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        dict
            Name → an array of shape (chains, draws, ...).
        """
        from gaussbp.learning.sampling.predictive import replicates

        return replicates(self._run.model, self._run, self._spaced(draws), as_generator(rng))

    def to_arviz(
        self, *, predictive: bool = False, log_likelihood: bool | None = None, rng: Seed = None
    ) -> Any:
        """An `xarray.DataTree` for ArviZ, with plates' labels and columns' names as coordinates.

        It has the groups "posterior" and "observed_data". A diagonal covariance comes as its
        vector of variances. For ArviZ 0.23, pass the result to `arviz.from_datatree`.

        Parameters
        ----------
        predictive : bool
            Add the group "posterior_predictive".
        log_likelihood : bool, optional
            Add the group "log_likelihood", for `arviz.loo`: the log density of each observed node
            given its parents. By default it is added if those were kept and it takes at most
            0.5 GB. True adds it at any size, or says why it cannot.
        rng : int or numpy.random.Generator, optional
            For the predictive draws.
        """
        points: dict[str, Pointwise] = {}
        if log_likelihood is None:
            with suppress(ModelError):
                points = self._log_likelihood(_UNASKED)
        elif log_likelihood and not (points := self._log_likelihood(math.inf)):
            raise ModelError("There is no log-likelihood, as nothing is observed with noise.")
        return to_arviz(self, self.posterior_predictive(rng=rng) if predictive else {}, points)

    def _log_likelihood(self, most: float) -> dict[str, Pointwise]:
        """`TooLargeError` if it has more than `most` numbers."""
        return pointwise.log_likelihood(self, most)

    def _names(self, names: object, default: Any) -> Any:
        if names is None:
            return default
        return list(dict.fromkeys(map(self._name, as_names(names, "names"))))

    def _spaced(self, draws: object) -> Ints:
        count = self.draws if draws is None else as_count(draws, "draws", 1)
        if count > self.draws:
            raise ModelError(f"Each chain has only {counted(self.draws, 'draw')}, not {count:,}.")
        return np.asarray(np.arange(count) * self.draws // count)

    def _warn(self, problems: Sequence[str]) -> None:
        if problems:
            warnings.warn(" ".join(problems), RuntimeWarning, stacklevel=3)

    def __repr__(self) -> str:
        return report.summarise(self, None, 0.95)[0]

    def _repr_html_(self) -> str:
        return report.summarise(self, None, 0.95)[0].to_html()


def as_names(given: object, argument: str) -> list[Any]:
    """One name or variable, or several. A covariance goes by its name."""
    keys = [given] if isinstance(given, str | Members | Covariance) else given
    if isinstance(keys, Iterable):
        keys = [key.name if isinstance(key, Covariance) else key for key in keys]
        if all(isinstance(key, str | Members) for key in keys):
            return keys
    raise ModelError(f"{argument} must be a list of names or variables, not {given!r:.60}.")

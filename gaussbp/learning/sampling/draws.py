"""`Draws`, the result of `mcmc`."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from gaussbp._util.arrays import Floats, Ints, Seed, as_count, as_generator, as_level, suggest
from gaussbp._util.memory import require_memory
from gaussbp._util.text import counted
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Covariance
from gaussbp.graph.variables import Members
from gaussbp.learning.priors.kinds import Prior
from gaussbp.learning.sampling import report
from gaussbp.learning.sampling.run import Run
from gaussbp.learning.summary import Summary

if TYPE_CHECKING:
    import pandas as pd


class _MissingError(ModelError, KeyError):
    __str__ = ModelError.__str__


class Draws(Mapping[str, Floats]):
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

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, run: Run) -> None:
        self._run, self._blocks = run, run.model.blocks
        self.method, self.warmup, self.interrupted = run.method, run.warmup, run.interrupted
        self.chains, self.draws = run.roots.shape[:2]
        self._rows: dict[tuple[str, float], list[tuple[str, list[float]]]] = {}  # of `table`
        # The last entry serves whatever is held at zero.
        entries = self._blocks.squared(run.roots, run.model.units)
        self._entries = np.pad(entries, [(0, 0), (0, 0), (0, 1)])

    @property
    def priors(self) -> Mapping[str, Prior]:
        """By name, with the defaults filled in. `priors=` takes it as it is."""
        return MappingProxyType(self._run.priors)

    def __getitem__(self, key: str | Members | Covariance) -> Floats:
        if key not in self and (part := self._part(key)) is not None:
            return part
        name = self._name(key)
        if name in self._run.values:
            return self._run.values[name]
        places = self._blocks.places[name]
        require_memory(
            self.chains * self.draws * places.size,
            f"The draws of {name!r} as matrices",
            f"Its diagonal is in .sd({name!r}).",
        )
        return self._at(places if self._blocks.covariances[name].dim else places[0, 0])

    def __iter__(self) -> Iterator[str]:
        return iter([*self._blocks.covariances, *self._run.values])

    def __len__(self) -> int:
        return len(self._blocks.covariances) + len(self._run.values)

    def __contains__(self, key: object) -> bool:
        name = _as_name(key)
        return name in self._blocks.covariances or name in self._run.values

    def sd(self, covariance: str | Covariance) -> Floats:
        """The draws of its standard deviations: (chains, draws), or (chains, draws, dim)."""
        if (name := self._name(covariance)) not in self._blocks.covariances:
            raise ModelError(f"sd takes a covariance, and {name!r} is a variable.")
        places = self._blocks.places[name].diagonal()
        return np.sqrt(self._at(places if self._blocks.covariances[name].dim else places[0]))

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

    def to_arviz(self, *, predictive: bool = False, rng: Seed = None) -> Any:
        """An `xarray.DataTree` for ArviZ, with plates' labels and columns' names as coordinates.

        It has the groups "posterior" and "observed_data"; with `predictive`, also
        "posterior_predictive". A diagonal covariance comes as its vector of variances.
        """
        from gaussbp.learning.sampling.export import to_arviz

        return to_arviz(self, self.posterior_predictive(rng=rng) if predictive else None)

    def _title(self) -> Sequence[str]:
        return ["Posterior draws"]

    def _notes(self) -> Iterable[str]:
        return ()

    def _is_shown(self, variable: str) -> bool:
        return bool(self._run.outputs[variable].latent.sum() <= report.ROWS)

    def _part(self, key: object) -> Floats | None:
        """For members of a plate, or for a name with a label, such as "theta[A]"."""
        if isinstance(key, Members) and key._variable.size is not None:
            values = self[key._variable.name][:, :, key._members]
            return values[:, :, 0] if key.size is None else values
        for name, own in self._run.outputs.items():
            if isinstance(key, str) and own.axes and key.startswith(f"{name}["):
                spellings = [
                    f"{name}[{label}]" for label in own.axes[0].labels or range(len(own.at))
                ]
                if key in spellings:
                    return self[name][:, :, spellings.index(key)]
        return None

    def _name(self, key: object) -> str:
        if (name := _as_name(key)) in self:
            return cast(str, name)
        if name in self._run.model.outputs:
            raise _MissingError(f"The draws of {name!r} were not kept. Name it in keep=.")
        raise _MissingError(f"There are no draws of {name!r}.{suggest(name, self)}")

    def _names(self, names: object, default: Any) -> Any:
        if names is None:
            return default
        return list(dict.fromkeys(map(self._name, as_names(names, "names"))))

    def _at(self, places: Ints) -> Floats:
        return self._entries.take(places, axis=2)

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


def _as_name(key: object) -> object:
    if isinstance(key, Members):
        return key._describe()
    return key.name if isinstance(key, Covariance) else key if isinstance(key, str) else repr(key)


def as_names(given: object, argument: str) -> list[Any]:
    """One name or variable, or several. A covariance goes by its name."""
    keys = [given] if isinstance(given, str | Members | Covariance) else given
    if isinstance(keys, Iterable):
        keys = [key.name if isinstance(key, Covariance) else key for key in keys]
        if all(isinstance(key, str | Members) for key in keys):
            return keys
    raise ModelError(f"{argument} must be a list of names or variables, not {given!r:.60}.")

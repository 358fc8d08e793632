"""The draws of a run, by name."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import cast

import numpy as np

from gaussbp._util.arrays import Floats, Ints, suggest
from gaussbp._util.memory import require_memory
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Covariance
from gaussbp.graph.variables import Members
from gaussbp.learning.priors.kinds import Prior
from gaussbp.learning.sampling.run import Run

ROWS = 20
"""More rows than this would bury the rest of a summary."""


class Stored(Mapping[str, Floats]):
    """The part of `Draws` that its tables and exports read."""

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

    def _title(self) -> Sequence[str]:
        return ["Posterior draws"]

    def _notes(self) -> Iterable[str]:
        return ()

    def _is_shown(self, variable: str) -> bool:
        return bool(self._run.outputs[variable].latent.sum() <= ROWS)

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

    def _at(self, places: Ints) -> Floats:
        return self._entries.take(places, axis=2)


class _MissingError(ModelError, KeyError):
    __str__ = ModelError.__str__


def _as_name(key: object) -> object:
    if isinstance(key, Members):
        return key._describe()
    return key.name if isinstance(key, Covariance) else key if isinstance(key, str) else repr(key)

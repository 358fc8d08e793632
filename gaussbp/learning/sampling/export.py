"""Draws as the tree of labelled arrays that ArviZ takes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.learning.sampling.model import Axis
from gaussbp.learning.sampling.pointwise import Pointwise
from gaussbp.learning.sampling.stored import Stored

_SAMPLE = ["chain", "draw"]


def to_arviz(
    draws: Stored, predictive: Mapping[str, Floats], log_likelihood: Mapping[str, Pointwise]
) -> Any:
    import xarray

    model, data = draws._run.model, draws._run.model.data
    taken = {*model.outputs, *data, *draws}
    own_names = {
        name: _unused(name, taken) if name in _SAMPLE or "/" in name else name
        for name in sorted(taken)
    }
    axis_names: dict[tuple[str, object], str] = {}

    def array(values: Floats, axes: Sequence[Axis], sampled: bool = True) -> Any:
        dims, coords = _SAMPLE * sampled, {}
        for name, labels in axes:
            # Axes of one name, as a grouping factor's, are shared if their labels agree.
            key = name, None if labels is None else tuple(labels)
            dims.append(axis_names.get(key) or axis_names.setdefault(key, _unused(name, taken)))
            if labels is not None:
                is_plain = all(not isinstance(label, tuple) for label in labels)
                coords[dims[-1]] = list(labels if is_plain else map(str, labels))
        counts = {dim: range(length) for dim, length in zip(dims, values.shape, strict=True)}
        return xarray.DataArray(values, counts | coords, dims)

    def points(name: str, own: Pointwise) -> Any:
        """The axis of a plate keeps its name, and the labels of the members that have a point."""
        observed, axes = data[name]
        if not axes or axes[0].name == f"{name}_coordinate":
            return array(own.values[:, :, 0], [])
        members = array(np.empty(len(observed)), axes[:1], sampled=False)[own.members]
        coords = {**array(own.values[:, :, 0], []).coords, **members.coords}
        return xarray.DataArray(own.values, coords, [*_SAMPLE, *members.dims])

    posterior = {}
    for name, unknown in model.blocks.covariances.items():
        rows = [
            Axis(f"{name}_{side}", model.columns.get(name)) for side in ("column", "column_bis")
        ]
        if unknown.dim and unknown._is_diagonal:
            posterior[name] = array(draws._at(model.blocks.places[name].diagonal()), rows[:1])
        else:
            posterior[name] = array(draws[name], rows if unknown.dim else [])
    for name, own in draws._run.outputs.items():
        if own.latent.any():
            posterior[name] = array(draws[name], own.axes)
    groups = {
        "posterior": posterior,
        "observed_data": {name: array(*own, sampled=False) for name, own in data.items()},
        "posterior_predictive": {n: array(values, data[n][1]) for n, values in predictive.items()},
        "log_likelihood": {name: points(name, own) for name, own in log_likelihood.items()},
    }
    attributes = {"inference_library": "gaussbp", "method": draws.method}
    return xarray.DataTree.from_dict(
        {
            group: xarray.Dataset({own_names[n]: a for n, a in arrays.items()}, attrs=attributes)
            for group, arrays in groups.items()
            if arrays
        }
    )


def _unused(name: str, taken: set[str]) -> str:
    """A DataTree has one namespace for variables and axes, in which a slash is a path."""
    name = name.replace("/", "∕")
    while name in taken or name in _SAMPLE:
        name += "_"
    taken.add(name)
    return name

"""Steps onto and off the singular covariances, judged on the variance scale."""

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp.learning.chart import Frame, Point, point_at
from gaussbp.learning.likelihood import Likelihood, is_below
from gaussbp.planning.blocks import joined

_ZERO = 1e-6  # standard errors: a smaller variance, or pull on one that is zero, counts as none


def _small(frame: Frame) -> Bools:
    """The trailing directions whose share is less than the change that the gradient asks for."""
    small = frame.share <= np.maximum(abs(frame.excess), _ZERO / np.sqrt(frame.size))
    return np.asarray(np.logical_and.accumulate(small[:, ::-1], axis=1)[:, ::-1])


def _to_drop(frame: Frame) -> Bools:
    return _small(frame) & (frame.share > 0) & (frame.excess * np.sqrt(frame.size) <= _ZERO)


def vanishing(point: Point) -> Bools:
    return joined(map(_to_drop, point.frames)) > 0


def onto_boundary(likelihood: Likelihood, point: Point) -> Point:
    trial = point_at(likelihood, joined(f.root(f.share * ~_to_drop(f)) for f in point.frames))
    return point if trial is None or is_below(trial.score, point.score) else trial


def off_boundary(likelihood: Likelihood, point: Point) -> Point | None:
    """A higher point, if the likelihood rises with a variance that is zero or nearly so."""
    pulls = []
    for frame in point.frames:
        small = _small(frame)
        excess = (frame.ratio - np.eye(small.shape[1])) * small[:, :, None] * small[:, None, :]
        amount, direction = np.linalg.eigh(excess)
        amount = np.where(amount * np.sqrt(frame.size) > _ZERO, amount, 0.0)[:, -1:]
        pulls.append(frame.basis @ (direction[:, :, -1] * np.sqrt(amount))[:, :, None])
    if not joined(pulls).any():
        return None
    change = joined(pull @ pull.mT for pull in pulls)
    for length in 0.5 ** np.arange(30):
        roots = joined(_grown(f, length * p) for f, p in zip(point.frames, pulls, strict=True))
        trial = point_at(likelihood, roots)
        if trial is None or is_below(trial.score, point.score):
            continue
        if is_below(point.score, trial.score) or trial.score.gradient @ change >= 0:
            return trial
    return point


def _grown(frame: Frame, pull: Floats) -> Floats:
    """A root with `pull` added to its first small column, which keeps the other zeros exact."""
    small, root = _small(frame), frame.root(frame.share)
    first = np.arange(small.shape[1]) == small.argmax(axis=1)[:, None]
    agrees = np.linalg.solve(frame.basis, pull).mT >= 0
    root += pull * np.where(agrees, 1, -1) * first[:, None, :]
    return root

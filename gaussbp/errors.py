"""Every error that gaussbp raises on purpose."""

from collections.abc import Sequence


class GaussBPError(Exception):
    """Base of all errors in this package."""


class ModelError(GaussBPError, ValueError):
    """An argument or a file does not describe a valid model or request."""


class TooLargeError(ModelError, MemoryError):
    """A request needs more memory than the machine has. Raised before any of it is taken."""


class NotATreeError(GaussBPError):
    """The factor graph has a cycle.

    Attributes
    ----------
    cycle : list of str
        The nodes of one short cycle: variable, factor, variable, ... The last joins the first.
    """

    def __init__(self, message: str, cycle: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.cycle = list(cycle)


class ImproperPosteriorError(GaussBPError):
    """A flat direction is informed by no data, so there is no distribution to report."""


class InconsistentObservationsError(GaussBPError):
    """Noise-free observations contradict the model or each other."""


class DegenerateEvidenceError(GaussBPError):
    """Noise-free observations are redundant, so the data have no density."""

"""Exact belief propagation on Gaussian factor graphs.

The names in `__all__` are the public interface. The subpackages are private.
"""

from gaussbp import plot, priors, schedules
from gaussbp.errors import (
    DegenerateEvidenceError,
    GaussBPError,
    ImproperPosteriorError,
    InconsistentObservationsError,
    ModelError,
    NotATreeError,
    TooLargeError,
)
from gaussbp.graph.clumping.graph import Clumped, clump
from gaussbp.graph.covariances import Covariance
from gaussbp.graph.expressions import dot
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.reading import load
from gaussbp.graph.stacking import stack
from gaussbp.graph.tree import check_tree
from gaussbp.graph.writing import save
from gaussbp.inference.loopy.linear import solve
from gaussbp.inference.loopy.run import Loopy, loopy
from gaussbp.inference.loopy.summability import walk_summability
from gaussbp.inference.passing import MessagePassing
from gaussbp.inference.posterior import Posterior, infer
from gaussbp.inference.simulation import simulate
from gaussbp.inference.sparse import sparse_form
from gaussbp.learning.fit import Fit, fit
from gaussbp.learning.sampling.draws import Draws
from gaussbp.learning.sampling.mcmc import mcmc
from gaussbp.messages.message import Message
from gaussbp.presets.multilevel.draws import MultilevelDraws
from gaussbp.presets.multilevel.model import Multilevel, multilevel
from gaussbp.presets.multilevel.results import MultilevelFit
from gaussbp.presets.nested import Level, nested
from gaussbp.presets.phylogeny.model import Phylogeny, phylogeny
from gaussbp.presets.state_space.model import state_space
from gaussbp.visual import notebook as _notebook  # noqa: F401  (it registers the displays)
from gaussbp.visual.figure.draw import draw
from gaussbp.visual.figure.drawing import Drawing
from gaussbp.visual.page.explain import explain
from gaussbp.visual.page.explanation import Explanation
from gaussbp.visual.play.playground import Playground, play

__version__ = "0.1.0"

__all__ = [
    "Clumped",
    "Covariance",
    "DegenerateEvidenceError",
    "Drawing",
    "Draws",
    "Explanation",
    "FactorGraph",
    "Fit",
    "GaussBPError",
    "ImproperPosteriorError",
    "InconsistentObservationsError",
    "Level",
    "Loopy",
    "Message",
    "MessagePassing",
    "ModelError",
    "Multilevel",
    "MultilevelDraws",
    "MultilevelFit",
    "NotATreeError",
    "Phylogeny",
    "Playground",
    "Posterior",
    "TooLargeError",
    "check_tree",
    "clump",
    "dot",
    "draw",
    "explain",
    "fit",
    "infer",
    "load",
    "loopy",
    "mcmc",
    "multilevel",
    "nested",
    "phylogeny",
    "play",
    "plot",
    "priors",
    "save",
    "schedules",
    "simulate",
    "solve",
    "sparse_form",
    "stack",
    "state_space",
    "walk_summability",
]

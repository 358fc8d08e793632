"""A message in words, formulas, numbers and curves, from the parts of the step-through page."""

from collections.abc import Mapping

import numpy as np

from gaussbp._util.text import counted
from gaussbp.visual.cloud import Cloud
from gaussbp.visual.labels import Labeller
from gaussbp.visual.markup import element
from gaussbp.visual.page.beliefs import plots_for
from gaussbp.visual.page.curves import chart
from gaussbp.visual.page.panels import Panels
from gaussbp.visual.page.rules import Rules
from gaussbp.visual.play.model import Model
from gaussbp.visual.play.stepping import Sent, State, Stepper


def message_panel(model: Model, stepper: Stepper, sent: Sent, exact: Mapping[str, Cloud]) -> str:
    graph, edge = stepper.passing._graph, stepper.passing._edges[sent.pair]
    panels = Panels(graph, Rules(graph, {}, Labeller(graph)))
    title, sentence, *rest = panels.message(edge, sent.arrivals, sent.message, sent.final)
    name = sent.pair[not edge.to_factor]
    layers = {
        "exact": exact.get(name),
        "belief": stepper.state.beliefs.get(name),
        "message": Cloud.of(sent.message),
    }
    clouds = {kind: cloud for kind, cloud in layers.items() if cloud is not None}
    curves = _curves(clouds, model.variables[name].latent)
    return "".join([title, sentence, curves, *rest])


def _curves(clouds: Mapping[str, Cloud], latent: list[int]) -> str:
    dim = len(clouds["message"].centre)
    proper = {kind: cloud for kind, cloud in clouds.items() if np.isfinite(cloud.sd).all()}
    # A flat marginal has no area to shade.
    drawn = {kind: cloud for kind, cloud in clouds.items() if kind != "exact" or kind in proper}
    # The narrowest density sets the height of a plot, and the widest ellipse its extent.
    windows = [*proper.values()] or [Cloud.normal(clouds["message"].centre, np.eye(dim))]
    plots = []
    for plot in plots_for(windows[-(len(latent) == 2)], list(clouds.values()), latent):
        layers = [element("g", plot.shape(cloud), class_=kind) for kind, cloud in drawn.items()]
        frame, box = element("g", plot.frame(), class_="axes"), "0 0 {:g} {:g}".format(*plot.size)
        plots.append(element("svg", *layers, frame, viewBox=box, aria_hidden="true"))
    keys = (element("li", kind, class_=kind) for kind in reversed(list(drawn)))
    figure = element("figure", *plots, class_="card")
    return element("div", figure, element("ul", *keys, class_="legend"), class_="curves")


def progress(state: State) -> str:
    """How far loopy beliefs are from the exact marginals, by iteration."""
    if len(state.errors) < 2:
        return ""
    means, variances = (
        [e if e < np.inf else np.nan for e in es] for es in zip(*state.errors, strict=True)
    )
    what = f"The errors of the means and of the variances over {counted(len(means), 'iteration')}"
    keys = (
        element("li", "worst mean, in exact sds", class_="chosen"),
        element("li", "worst variance, as a share", class_="variances"),
    )
    drawn = chart({"chosen": means, "variances": variances}, max(len(means), 10), what)
    return element("h2", "Error of the beliefs") + drawn + element("ul", *keys, class_="legend")

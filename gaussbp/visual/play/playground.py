"""`play`, and the `Playground` that it returns. The rest of this package loads on first use."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from gaussbp._util.arrays import as_count
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Values
from gaussbp.graph.model import FactorGraph


def play(
    graph: FactorGraph | str | None = None,
    *,
    covariances: Values = None,
    positions: Mapping[Any, ArrayLike] | None = None,
) -> "Playground":
    """A live page on which to edit a small model, and to pass its messages.

    Parameters
    ----------
    graph : FactorGraph or str, optional
        Your own graph, which stays as it is, or the name of a scene, such as "kalman".
    covariances : dict, optional
        Starting values for the graph's unknown covariances. The default is the identity.
    positions : dict, optional
        As in `draw`. Scalars whose positions fill a lattice are also shown as a grid.

    Raises
    ------
    TooLargeError
        Above 300 nodes, 100 latent coordinates, or 6 coordinates in one node.

    Examples
    --------
    >>> play("one-message").graph
    FactorGraph with 2 variable nodes and 2 factor nodes
      x: scalar
      y: scalar, observed
      x ~ N(0, 4)
      y ~ N(x, 1)
    """
    from gaussbp.visual.play.importing import model_of
    from gaussbp.visual.play.scenes import scene
    from gaussbp.visual.play.session import Session

    if graph is not None and not isinstance(graph, str):
        return Playground(Session(model_of(graph, covariances, positions)))
    if covariances or positions:
        raise ModelError("covariances= and positions= are for a graph of your own, not a scene.")
    return Playground(Session(scene("one-message" if graph is None else graph)))


class Playground:
    """Made by `play`. A notebook shows it, if anywidget is installed."""

    def __init__(self, session: Any) -> None:
        self._session, self._widget = session, None

    @property
    def graph(self) -> FactorGraph:
        """A new graph of the model as it stands on the page, without the factors that are flat."""
        from gaussbp.visual.play.exporting import graph_of

        return graph_of(self._session.model)

    def serve(self, port: int = 0, *, browser: bool = True) -> None:
        """Print the page's address, open it, and answer it until Ctrl-C.

        Only this machine can reach it. By default the system picks a free port.
        """
        import threading
        import webbrowser

        from gaussbp.visual.play.server import Server

        if as_count(port, "The port") > 65535:
            raise ModelError(f"The port must be at most 65535, not {port}.")
        with Server(self._session, port) as server, suppress(KeyboardInterrupt):
            print(f"The playground is at {server.url}\nPress Ctrl-C to stop it.", flush=True)
            if browser:  # some browsers do not return until they are closed
                threading.Thread(target=webbrowser.open, args=[server.url], daemon=True).start()
            server.serve_forever()

    def export(
        self, folder: str | os.PathLike[str], *, pyodide: str | os.PathLike[str] | None = None
    ) -> Path:
        """Write a static site that opens on the model as it stands. Returns its first page.

        The site loads Pyodide from its public CDN, unless `pyodide` names a local copy to take in.
        """
        from gaussbp.visual.play.site import export

        return export(self._session.model, folder, pyodide)

    def _repr_mimebundle_(self, **options: Any) -> Any:
        from gaussbp.visual.play.widget import widget_for

        try:
            self._widget = widget = self._widget or widget_for(self._session)
        except ImportError:
            return {
                "text/plain": "To show the playground in a notebook, install anywidget, or "
                "gaussbp with its extra [play]. Or call .serve(), to open it in a browser."
            }
        data, metadata = widget._repr_mimebundle_(**options)
        return data | {"text/plain": repr(self)}, metadata

    def __repr__(self) -> str:
        return "<Playground: show it in a notebook, or call .serve() or .export(folder)>"

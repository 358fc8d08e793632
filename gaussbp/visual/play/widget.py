"""The playground in a notebook: the page in a frame, and its requests over the widget's channel."""

from typing import Any

from gaussbp.visual.play.document import asset, page
from gaussbp.visual.play.session import Session


def widget_for(session: Session) -> Any:
    """Raises `ImportError` without anywidget."""
    import anywidget
    import traitlets

    members = {
        "_esm": asset("widget.js"),
        "page": traitlets.Unicode(page("notebook")).tag(sync=True),
    }
    widget = type("Playground", (anywidget.AnyWidget,), members)()

    def reply(_: object, content: dict[str, Any], buffers: object) -> None:
        widget.send({"id": content.get("id"), "text": session.answer(str(content.get("text")))})

    widget.on_msg(reply)
    return widget

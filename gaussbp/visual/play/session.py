"""One playground's state, and its answer to each request. It knows nothing of how those travel."""

import base64
import json
import re
import secrets
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gaussbp.errors import GaussBPError, ModelError
from gaussbp.graph.clumping.graph import clump
from gaussbp.graph.reading import from_bytes
from gaussbp.graph.writing import to_bytes
from gaussbp.inference.posterior import infer
from gaussbp.visual.play import answers
from gaussbp.visual.play.answers import Json
from gaussbp.visual.play.edits import EDITS
from gaussbp.visual.play.exact import Exact
from gaussbp.visual.play.exporting import graph_of, python_of
from gaussbp.visual.play.importing import model_of
from gaussbp.visual.play.layout import moved
from gaussbp.visual.play.loops import Loops, loops_of, wiring
from gaussbp.visual.play.model import Model
from gaussbp.visual.play.panel import message_panel, progress
from gaussbp.visual.play.request import Request
from gaussbp.visual.play.scenes import SCENES, scene
from gaussbp.visual.play.stepping import SCHEDULES, State, Stepper
from gaussbp.visual.play.views import views_of

LONGEST = 2**20
"""The most bytes in a request."""

_UNDONE, _MOST_DRAWS = 200, 20
_NOT_FINITE = re.compile(r'("(?:[^"\\]|\\.)*")|-?Infinity|NaN')


class Solved(NamedTuple):
    model: Model
    exact: Exact
    loops: Loops


class Session:
    def __init__(self, model: Model) -> None:
        self._first, self._lock = model, threading.Lock()
        with np.errstate(all="ignore"):
            self._now = Solved(model, Exact(model), loops_of(model))
        self._past, self._future = deque[Model](maxlen=_UNDONE), list[Model]()
        self._gesture: object = None
        self._stepper: Stepper | None = None
        self._schedule, self._damping, self._draws, self._seed = _schedule_for(model), 0.0, 0, 0
        self._outline, self._stamp = dict[str, Any](), ""
        self._actions: dict[str, Callable[[Request], Json | None]] = {
            **dict.fromkeys(EDITS, self._edit),
            **dict.fromkeys(("send", "step", "sweep"), self._pass),
            **dict.fromkeys(("undo", "redo"), self._travel),
            "look": lambda _: None,
            "scene": self._open_scene,
            "open": self._open_file,
            "move": self._move,
            "choose": self._choose,
            "back": lambda _: self._stepper.back() if self._stepper else None,
            "reset": self._reset,
            "python": lambda _: {"python": python_of(self.model)},
            "file": lambda _: {"file": to_bytes(graph_of(self.model)).decode()},
        }

    @property
    def model(self) -> Model:
        return self._now.model

    def answer(self, text: str | bytes) -> str:
        """JSON for JSON. A request that is refused changes nothing, and its answer has `error`."""
        with self._lock, np.errstate(all="ignore"):
            request = Request()
            try:
                request = _parsed(text)
                extra = self._actions[request.choice("do", self._actions)](request) or {}
            except GaussBPError as error:
                extra = {"error": str(error)}
            written = json.dumps(self._describe(request) | extra, default=_plain)
        return _NOT_FINITE.sub(lambda match: match[1] or "null", written)

    def _edit(self, request: Request) -> None:
        edited = EDITS[request["do"]](self.model, request, self._now.exact.clouds)
        self._commit(edited, request)

    def _move(self, request: Request) -> None:
        name = self.model.node(request.get("name")).name
        self._commit(moved(self.model, name, request.point("at")), request)

    def _open_scene(self, request: Request) -> None:
        name = request.choice("name", [*SCENES, self._first.scene])
        self._commit(self._first if name == self._first.scene else scene(name), request, fresh=True)

    def _open_file(self, request: Request) -> None:
        try:  # bytes, so that `load`'s reader decides on the encoding
            data = base64.b64decode(request.get("base64"), validate=True)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise ModelError("Send the file's bytes in base64.") from None
        graph = from_bytes(data)
        self._commit(replace(model_of(graph), scene="file"), request, fresh=True)

    def _choose(self, request: Request) -> None:
        """Settings, which are no part of what undo takes back."""
        model, damping = self.model, self._damping
        if "view" in request:
            model = replace(model, view=request.choice("view", views_of(model)))
        if "method" in request:
            model = replace(model, method=request.choice("method", ("clump", "loopy")))
        if "damping" in request and not 0 <= (damping := float(request.array("damping", ()))) < 1:
            raise ModelError("damping must be from 0 up to, but not including, 1.")
        schedule = request.choice("schedule", SCHEDULES) if "schedule" in request else None
        if "draws" in request:
            self._draws, self._seed = request.whole("draws", _MOST_DRAWS), self._seed + 1
        self._now, self._damping = self._now._replace(model=model), damping
        self._schedule = schedule or self._schedule
        if request.get("method") == "clump":
            self._stepper = None
        if self._stepper is not None:
            self._stepper.passing._board.damping = damping
            if schedule:
                self._stepper.restart_schedule()

    def _pass(self, request: Request) -> None:
        stepper = self._stepper or Stepper(self.model, self._now.exact.clouds, self._damping)
        self._stepper = stepper
        if request["do"] == "send":
            stepper.send_along(*(self.model.node(request.get(end)).name for end in ("from", "to")))
        elif request["do"] == "step":
            stepper.step(self._schedule)
        else:
            stepper.sweep(self._schedule)
        if self._now.loops.cycle:
            self._now = self._now._replace(model=replace(self.model, method="loopy"))

    def _reset(self, _: Request) -> None:
        self._stepper = None

    def _travel(self, request: Request) -> None:
        source, target = (self._past, self._future)[:: 1 if request["do"] == "undo" else -1]
        if source:
            left, self._gesture = self.model, None
            self._become(source[-1], fresh=source[-1].scene != left.scene)
            source.pop()
            target.append(left)

    def _commit(self, model: Model, request: Request, *, fresh: bool = False) -> None:
        """The requests of one drag share a `gesture`, and are undone as one."""
        left, gesture = self.model, request.get("gesture")
        self._become(model, fresh=fresh)
        if gesture is None or gesture != self._gesture:
            self._past.append(left)
        self._gesture = gesture
        self._future.clear()

    def _become(self, model: Model, *, fresh: bool) -> None:
        old = self._now
        if not fresh and (model.variables, model.factors) == (
            old.model.variables,
            old.model.factors,
        ):
            self._now = old._replace(model=model)
            return
        loops = old.loops if wiring(model) == wiring(old.model) else loops_of(model)
        if loops.cycle and not old.loops.cycle and not fresh:
            model = replace(model, method=None)  # a loop has closed, so ask again
        exact, stepper = Exact(model), None
        if self._stepper and self._stepper.state.total and not fresh:
            with suppress(GaussBPError):  # the messages that stood are impossible now
                (carried := Stepper(model, exact.clouds, self._damping)).take_over(
                    self._stepper.state
                )
                stepper = carried
        self._now, self._stepper = Solved(model, exact, loops), stepper
        self._schedule = _schedule_for(model) if fresh else self._schedule

    def _describe(self, request: Request) -> Json:
        model, exact, loops = self._now
        if (outline := answers.outline(model, loops)) != self._outline:
            self._outline, self._stamp = outline, secrets.token_hex(8)
        found: Json = answers.parameters(model) | {
            "stamp": self._stamp,
            "exact": answers.layer(model, exact.clouds) if not exact.is_impossible else None,
            "evidence": answers.evidence(exact),
            "draws": answers.draws(model, exact, self._draws, self._seed),
            "trouble": _contradiction(model) if exact.is_impossible else "",
            "settings": {
                "schedule": self._schedule,
                "damping": self._damping,
                "draws": self._draws,
            },
            "can": {"undo": bool(self._past), "redo": bool(self._future)},
            "passing": None,
        }
        answers.fitted(model, exact, found["handles"])
        if self._stepper and self._stepper.state.total:
            found["passing"] = self._passing(self._stepper, self._stepper.state, request)
        if request.get("stamp") != self._stamp:
            own = {} if self._first.scene else {"": "Your model"}
            scenes = own | {name: title for name, (title, _) in SCENES.items()}
            found["outline"] = outline | {"scenes": list(scenes.items()), "schedules": SCHEDULES}
        return found

    def _passing(self, stepper: Stepper, state: State, request: Request) -> Json:
        found: Json = {
            "beliefs": answers.layer(self.model, state.beliefs),
            "sent": [[*pair, pair in state.final] for pair in state.messages],
            "latest": [sent.pair for sent in state.latest],
            "count": state.total,
            "edges": len(stepper.passing._edges),
            "iteration": [state.iterations, state.current, state.resting],
            "verdict": state.verdict,
            "back": stepper.can_go_back,
            "progress": progress(state) if self._now.loops.cycle else "",
        }
        if state.latest:
            # Of several that went at once, show the one on the edge that was last clicked.
            watched = (s for s in state.latest if list(s.pair) == request.get("watch"))
            sent = next(watched, max(state.latest, key=lambda s: len(s.message._rows.table)))
            found["shown"] = sent.pair
            found["panel"] = message_panel(self.model, stepper, sent, self._now.exact.clouds)
        return found


def _schedule_for(model: Model) -> str:
    """One at a time, a grid's messages would take minutes to watch."""
    return "Flooding" if model.view == "grid" else "Two passes"


def _parsed(text: str | bytes) -> Request:
    if len(text) > LONGEST:
        raise ModelError(
            f"The playground takes requests, and so files, of up to {LONGEST:,} bytes."
        )
    try:
        return Request.of(json.loads(text))
    except (ValueError, RecursionError):
        raise ModelError("A request must be a JSON object.") from None


def _contradiction(model: Model) -> str:
    """In the words of `infer`, which knows whom to blame."""
    graph = graph_of(model, plates=False)
    try:
        infer(clump(graph, graph._extent.coordinates), engine="reference")
    except GaussBPError as error:
        return str(error)
    return "Noise-free data contradict the model, or each other."


def _plain(value: Any) -> Any:
    return [value.real, value.imag] if isinstance(value, complex) else value.tolist()

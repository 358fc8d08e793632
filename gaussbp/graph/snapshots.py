"""The snapshots that are in use, which keep their data when a variable is given new ones."""

import threading
from typing import Any, Self
from weakref import WeakSet

_alive: WeakSet["Snapshot"] = WeakSet()
_lock = threading.Lock()


class Snapshot:
    def __new__(cls, *_: object, **__: object) -> Self:
        snapshot = super().__new__(cls)  # copies and unpickled ones come this way too
        with _lock:
            _alive.add(snapshot)
        return snapshot

    def let_go(self, variable: Any, twin: Any) -> None:
        """Hold `twin` from now on, wherever it held `variable`."""
        raise NotImplementedError


def snapshots() -> list[Snapshot]:
    with _lock:
        return list(_alive)

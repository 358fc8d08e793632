"""A progress bar for long work, which loads tqdm only if there is something to show."""

import sys
import time
from typing import Any, Self


class Progress:
    """Counts work within a `with` block, and ignores any after it.

    If `shown` is None, the bar appears in a terminal or a notebook, after `delay` seconds.
    """

    def __init__(
        self, shown: object, title: str, unit: str, total: int | None = None, delay: float = 0.0
    ) -> None:
        self._from = time.monotonic() + (delay if shown is None else 0.0)
        if shown is None:
            shown = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
        self._shown, self._done = bool(shown), 0
        self._options: dict[str, Any] = {"desc": title, "unit": f" {unit}", "total": total}
        self._bar: Any = None

    def update(self, count: int, note: str = "") -> None:
        self._done += count
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(count)
        elif self._shown and time.monotonic() >= self._from:
            from tqdm import tqdm

            self._bar = tqdm(initial=self._done, postfix=note, **self._options)

    def __enter__(self) -> Self:
        self.update(0)
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar, self._shown = None, False

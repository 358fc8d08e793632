"""How objects show in a notebook. `visual/` fills this in, as lower layers cannot import it."""

from functools import singledispatch


@singledispatch
def markup(value: object) -> str:
    """The SVG or HTML that stands for `value`."""
    raise TypeError(f"{type(value).__name__} has no notebook display.")

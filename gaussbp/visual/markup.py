"""Elements of HTML, SVG and MathML."""

from html import escape

from gaussbp._util.text import printable


def element(tag: str, /, *children: str, **attributes: str | float | None) -> str:
    """Attributes are escaped here, and None is left out. Children must be markup already.

    `class_` and `aria_label` stand for `class` and `aria-label`.
    """
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_value(value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    return f"<{tag}{written}>{''.join(children)}</{tag}>"


def text(words: str) -> str:
    """A user's text, as markup that shows it."""
    return escape(printable(words))


def _value(value: str | float) -> str:
    return escape(value) if isinstance(value, str) else f"{value:.2f}".rstrip("0").rstrip(".")

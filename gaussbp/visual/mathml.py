"""Mathematics as MathML, which browsers set without scripts or fonts of ours."""

import re
from html import escape

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.messages.message import Message
from gaussbp.visual.labels import Label
from gaussbp.visual.markup import element

_TOKEN = re.compile(r"([^_^]+)(?:_([^^]+))?(?:\^(.+))?")
_WORDS = "log", "exp"


def math(*parts: str) -> str:
    return element("math", *parts)


def row(*parts: str) -> str:
    return element("mrow", *parts)


def formula(source: str, **parts: str) -> str:
    """Set tokens that spaces part, such as `C_in^−1`. `$name` stands for the markup `name=`."""
    tokens = []
    for token in source.split():
        match = _TOKEN.fullmatch(token)
        assert match is not None
        base, sub, sup = (parts[t[1:]] if t and t[0] == "$" else _atom(t) for t in match.groups())
        tokens.append(_scripted(base, sub, sup))
    return row(*tokens)


def symbol(label: Label) -> str:
    base = element("mi" if label.symbol else "mtext", escape(label.base))
    sub, sup = (script and element("mtext", escape(script)) for script in (label.sub, label.sup))
    return _scripted(base, sub, sup)


def numeral(value: float, digits: int = 4) -> str:
    if np.isnan(value):
        return element("mo", "·")
    written = f"{value + 0.0:.{digits}g}".replace("inf", "∞")
    if "e+" in written and abs(value) < 1e6:
        written = f"{value:.0f}"
    return element("mn", written.replace("-", "−"))


def matrix(array: Floats) -> str:
    """A number, a column or a matrix. Its brackets are borders, which need no font to stretch."""
    if array.size == 1:
        return numeral(array.item())
    cells = array.reshape(len(array), -1).tolist()
    lines = (element("mtr", *(element("mtd", numeral(value)) for value in line)) for line in cells)
    frame = "border-collapse:separate;border-inline:.07em solid;border-radius:.4em;margin:.15em"
    return element("mtable", *lines, style=frame)


def constraint(message: Message) -> str:
    """The δ that stands for a message's exact constraints."""
    E, e = message.constraints
    parts = {"E": matrix(E) if E.size > 1 or E.item() != 1 else "", "e": matrix(e)}
    return element("math", formula("δ ( $E x − $e )", **parts), class_="constraint")


def _atom(token: str | None) -> str:
    if token is None:
        return ""
    if token.lstrip("−").isnumeric():
        return element("mn", token)
    if token in _WORDS:
        return element("mo", token, lspace="0.15em", rspace="0.15em")
    if token in ("Σ", "T", "N", "d") or (token.isalpha() and len(token) > 1):
        return element("mi", token, mathvariant="normal")
    if token.isalpha():
        return element("mi", token)
    if token in "∫∏∑":
        return element("mo", token, mathsize="130%", movablelimits="false")
    return element("mo", escape(token), stretchy="false")


def _scripted(base: str, sub: str, sup: str) -> str:
    if not sub and not sup:
        return base
    tag = "msubsup" if sub and sup else "msub" if sub else "msup"
    return element(tag, *(row(part) for part in (base, sub, sup) if part))

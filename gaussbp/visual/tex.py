"""A little TeX in a name, read into plain letters. The name itself never reaches a TeX engine."""

import re

_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma tau upsilon phi chi psi omega"
)
GREEK = dict(zip(_NAMES.split(), "αβγδεζηθικλμνξοπρστυφχψω", strict=True))
GREEK |= {name.title(): letter.upper() for name, letter in GREEK.items()}

ACCENTS = {"hat": "\u0302", "tilde": "\u0303", "bar": "\u0304", "dot": "\u0307"}
RAISED = dict(zip("0123456789+−", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", strict=True))
LOWERED = dict(zip("0123456789+−", "₀₁₂₃₄₅₆₇₈₉₊₋", strict=True))

_LETTERS = GREEK | {"varepsilon": "ε", "varphi": "φ", "ell": "ℓ", "prime": "′", "ast": "*"}
_FONTS = "mathrm", "mathit", "mathbf", "boldsymbol", "text"
_COMMAND = re.compile(r"\\([A-Za-z]+) *")
_FONT = re.compile(rf"\\(?:{'|'.join(_FONTS)}) *\{{([^{{}}_^]*)\}}")
_ACCENTED = re.compile(rf"\\({'|'.join(ACCENTS)}) *(?:\{{ *(\w) *\}}|(\w))")
_PART = re.compile(r"([_^]?) *(?:\{([^{}_^\\]*)\}|([^{}_^\\ ])) *")


def read_tex(name: str) -> tuple[str, str, str] | None:
    """The base, subscript and superscript of a name with `$...$` in it, or None if it is beyond us.

    >>> read_tex(r"$\\sigma_{obs}^2$"), read_tex(r"$\\frac{a}{b}$")
    (('σ', 'obs', '2'), None)
    """
    pieces = name.split("$")
    if len(pieces) < 3 or len(pieces) % 2 == 0:
        return None
    parts: list[tuple[str, str]] = []
    for words, source in zip(pieces[::2], [*pieces[1::2], ""], strict=True):
        parts += [("", words)] * bool(words)
        source, at = _spelt(source.strip()), 0
        while at < len(source):
            if (part := _PART.match(source, at)) is None:
                return None
            parts.append((part[1], part[2] or part[3] or ""))
            at = part.end()
    scripts: dict[str, str] = {}
    while parts and parts[-1][0] and parts[-1][0] not in scripts:
        scripts.update([parts.pop()])
    # A label has scripts only at its end. Earlier ones must exist as letters of their own.
    base = ""
    for mark, words in parts:
        letters = {"^": RAISED, "_": LOWERED}.get(mark)
        if letters and not set(words) <= letters.keys():
            return None
        base += words.translate(str.maketrans(letters)) if letters else words
    return (base, scripts.get("_", ""), scripts.get("^", "")) if base.strip() else None


def _spelt(source: str) -> str:
    """With the commands that we know replaced by their letters."""
    source = _COMMAND.sub(lambda command: _LETTERS.get(command[1], command[0]), source)
    source = _ACCENTED.sub(lambda mark: (mark[2] or mark[3]) + ACCENTS[mark[1]], source)
    source = _FONT.sub(r"{\1}", source.replace("-", "−").replace("'", "′"))
    return re.sub(r"\{(\{[^{}]*\})\}", r"\1", source)

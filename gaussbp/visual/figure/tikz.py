"""A scene as a TikZ picture, with its styles named at the top for an author to change."""

import re
import unicodedata
from collections.abc import Iterable

from gaussbp.visual.figure.scene import (
    ACCENT,
    ALERT,
    FAINT,
    SIZE,
    SMALL,
    Caption,
    Glyph,
    Scene,
    Stroke,
)
from gaussbp.visual.labels import SCRIPT, Label
from gaussbp.visual.tex import ACCENTS, LOWERED, RAISED

_SCALE = 11 / SIZE  # names are set at 10 pt, with room to spare for TeX's wider letters
_COLOURS = {ACCENT: "gbpaccent", ALERT: "gbpalert", FAINT: "gbpfaint"}
_STYLES = rf"""
  x={_SCALE:.4f}pt, y={_SCALE:.4f}pt, >=latex,
  every node/.style={{inner sep=0pt, outer sep=0pt, font=\fontsize{{10}}{{12}}\selectfont}},
  gbp small/.style={{font=\fontsize{{{10 * SMALL / SIZE:.0f}}}{{9}}\selectfont}},
  gbp variable/.style={{ellipse, draw}},
  gbp factor/.style={{rectangle, draw}},
  gbp observed/.style={{fill=black!22}},
  gbp partly/.style={{path picture={{\fill[black!22] (path picture bounding box.south west)
    rectangle (path picture bounding box.north);}}}},
  gbp flat/.style={{dashed}},
  gbp highlight/.style={{draw=gbpalert, line width=1.6pt}},
  gbp plate/.style={{draw=gbpfaint, rounded corners=5pt}},
  gbp directed/.style={{->}},
  gbp folded/.style={{draw=gbpfaint, densely dotted}},
  gbp message/.style={{gbpaccent}},
  gbp provisional/.style={{densely dotted}},
"""
_ESCAPES = {c: f"\\{c}" for c in "#$%&_"} | {
    "\\": r"\textbackslash{}",
    "{": r"\textbraceleft{}",
    "}": r"\textbraceright{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': r"{\ttfamily\char34}",  # LaTeX's default text font has no straight quote
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
    "…": r"\dots{}",
    "±": r"$\pm$",
    "−": r"$-$",
}
_ESCAPES |= {"′": "$'$", "ℓ": r"$\ell$", "∞": r"$\infty$"}
_ESCAPES |= {
    small: f"${{}}{mark}{plain.replace('−', '-')}$"
    for mark, letters in (("_", LOWERED), ("^", RAISED))
    for plain, small in letters.items()
}
_ACCENTS = {mark: name for name, mark in ACCENTS.items()}
_LETTER = re.compile(rf"[A-Za-zΑ-Ωα-ω][{''.join(_ACCENTS)}]|.", re.DOTALL)
# Greek letters that look like Latin ones have no command of their own.
_LOOK_ALIKES = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))


def to_tikz(scene: Scene) -> str:
    lines = [r"% Needs \usepackage{tikz} and \usetikzlibrary{shapes.geometric}."]
    for code, name in _COLOURS.items():
        lines.append(rf"\providecolor{{{name}}}{{HTML}}{{{code[1:].upper()}}}%")
    lines.append(rf"\begin{{tikzpicture}}[{_STYLES}]")
    lines += [rf"\draw[gbp plate] {_xy(p.low)} rectangle {_xy(p.high)};" for p in scene.plates]
    names = {glyph: f"n{number}" for number, glyph in enumerate(scene.glyphs)}
    for glyph in scene.glyphs + scene.keys:
        lines += _glyph(glyph, f"({names[glyph]}) " if glyph in names else "")
    for link in scene.links:
        lines.append(
            _line(link.path, link.strokes, f"({names[link.tail]})", f"({names[link.head]})")
        )
    lines += [_line(path, strokes, _xy(path[0]), _xy(path[-1])) for path, strokes in scene.arrows]
    lines += map(_caption, [*(plate.caption for plate in scene.plates), *scene.captions])
    return "\n".join([*lines, r"\end{tikzpicture}", ""])


def _glyph(glyph: Glyph, name: str) -> list[str]:
    def shape(radii: complex, styles: Iterable[str], name: str) -> str:
        width, height = 2 * _SCALE * radii.real, 2 * _SCALE * radii.imag
        size = [f"minimum width={width:.1f}pt", f"minimum height={height:.1f}pt"]
        return rf"\node{_options(styles, *size)} {name}at {_xy(glyph.at)} {{}};"

    styles = [glyph.kind] * (glyph.kind != "more") + sorted(glyph.marks - {"singular"})
    lines = [shape(glyph.radii, styles, name)]
    if "singular" in glyph.marks:
        ring = [style for style in styles if style not in ("observed", "partly")]
        inner = complex(glyph.width, glyph.height) / 2
        lines = [shape(glyph.radii, ring, name), shape(inner, styles, "")]
    # The text stands apart from the shape, which would otherwise grow to fit it.
    top, below = glyph.lines()
    if glyph.label.base:
        lines.append(rf"\node at {_xy(top)} {{{_label(glyph.label)}}};")
    notes = zip(glyph.notes, below, strict=True)
    return lines + [_caption(Caption(note, at, True)) for note, at in notes]


def _line(path: list[complex], strokes: set[Stroke], start: str, end: str) -> str:
    options = _options(sorted(strokes))
    if len(path) == 4 and abs(path[0] + path[3] - path[1] - path[2]) < 1e-9 * abs(
        path[3] - path[0]
    ):
        return rf"\draw{options} {start} -- {end};"
    pieces = zip(*(map(_xy, path[k::3]) for k in (1, 2, 3)), strict=True)
    curve = "".join(f" .. controls {a} and {b} .. {c}" for a, b, c in pieces)
    return rf"\draw{options} {_xy(path[0])}{curve};"


def _caption(caption: Caption) -> str:
    options = ["anchor=west"] * (not caption.centred)
    options += [_COLOURS[caption.colour]] if caption.colour in _COLOURS else []
    return rf"\node{_options(['small'], *options)} at {_xy(caption.at)} {{{_text(caption.text)}}};"


def _options(styles: Iterable[str], *others: str) -> str:
    options = [*(f"gbp {style}" for style in styles), *others]
    return f"[{', '.join(options)}]" if options else ""


def _label(label: Label) -> str:
    def script(words: str) -> str:
        return rf"\mbox{{\fontsize{{{10 * SCRIPT:.0f}}}{{8}}\selectfont {_text(words)}}}"

    base = _symbol(label.base) if label.symbol else rf"\mbox{{{_text(label.base)}}}"
    scripts = [
        f"{mark}{{{script(words)}}}" for mark, words in zip("_^", label[1:3], strict=True) if words
    ]
    return f"${base}{''.join(scripts)}$"


def _text(words: str) -> str:
    escaped = "".join(
        f"${_symbol(c)}$" if len(c) > 1 or _greek(c) else _ESCAPES.get(c, c)
        for c in _LETTER.findall(words)
    )
    # TeX would join two hyphens into a dash, and two spaces into one.
    return re.sub(r"([-, ])(?=\1)", r"\1{}", escaped)


def _symbol(letter: str) -> str:
    """One letter, which may have an accent, in math mode."""
    plain = _greek(letter[0]) or letter[0]
    return rf"\{_ACCENTS[letter[1]]}{{{plain}}}" if letter[1:] else plain


def _greek(letter: str) -> str:
    """The math command for a Greek letter, or "" for any other."""
    if letter in _LOOK_ALIKES:
        return rf"\mathrm{{{_LOOK_ALIKES[letter]}}}"
    if not ("Α" <= letter <= "Ρ" or "Σ" <= letter <= "Ω" or "α" <= letter <= "ω"):
        return ""
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return "\\" + ("varsigma" if letter == "ς" else name.title() if letter.isupper() else name)


def _xy(point: complex) -> str:
    return f"({point.real:.1f},{point.imag:.1f})"

"""lme4's formulas, split into the parts that formulaic can evaluate. Needs no data."""

import re
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, NoReturn

from gaussbp.errors import ModelError

Use = Literal["bare", "label", "value"]
"""How a column appears: as a term, as the levels of a factor, or inside any other call."""

FACTORS = ("factor", "as.factor", "C")

_LETTER = r"[A-Za-z_]|[^\x00-\x7f\s]"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<quoted>`[^`]+`)|(?P<text>"[^"]*"|'[^']*')
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>(?:{_LETTER}|(?<![)\]])\.)(?:{_LETTER}|[0-9.])*)
    |(?P<sign>%in%|\|\||[=<>!]=|\*\*|\.\w+|\S))""",
    re.VERBOSE,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_WORDS = {"TRUE": "True", "FALSE": "False", "pi": "np.pi"} | {
    word: word for word in ("True", "False", "None", "if", "else", "and", "or", "not", "in")
}


class Token(NamedTuple):
    """`kind` is "column", "function" or "other". `depth` counts the brackets around it."""

    kind: str
    text: str
    depth: int
    use: Use | None
    """For a column, how it appears. For the rest, "value" inside a call and None outside."""
    typed: str


Part = tuple[Token, ...]


class Bar(NamedTuple):
    """(columns | groups), after `a/b` has become `a` and `a:b`."""

    columns: Part
    groups: tuple[str, ...]
    diagonal: bool


class Formula(NamedTuple):
    response: Part
    fixed: Part
    offsets: tuple[Part, ...]
    bars: tuple[Bar, ...]

    def uses(self) -> list[tuple[str, Use]]:
        """Each column with each way in which it appears."""
        parts = self.response, self.fixed, *self.offsets, *(bar.columns for bar in self.bars)
        found = [(t.text, t.use) for part in parts for t in part if t.kind == "column" and t.use]
        found += [(name, "label") for bar in self.bars for name in bar.groups]
        return list(dict.fromkeys(found))


def parse(text: object) -> Formula:
    if not isinstance(text, str):
        raise ModelError(f'The formula must be text, such as "y ~ x + (1 | g)", not {text!r:.60}.')
    sides = [part for _, part in _split(_tokens(text), ("~",))]
    if len(sides) != 2 or not all(sides):
        _reject(text, 'it needs a response, one "~" and some terms, as in "y ~ x + (1 | g)"')
    fixed, offsets, bars = list[Token](), list[Part](), list[Bar]()
    for sign, term in _split(sides[1], ("+", "-")):
        if not term and sign:
            _reject(text, f'a term is missing after "{sign.text}"')
        head = [token.text for token in term[:2]]
        is_whole = all(token.depth for token in term[1 + (head[:1] == ["offset"]) : -1])
        if any(map(_is_bar, term)) or head == ["offset", "("]:
            if not is_whole or head[0] not in ("(", "offset") or (sign and sign.text == "-"):
                _reject(text, "add each random term and offset by itself, as in x + (1 + x | g)")
            if head[0] == "offset":
                offsets.append(term[2:-1])
            else:
                bars += _bars(text, term[1:-1])
        elif term:
            fixed += [sign, *term] if sign and (fixed or sign.text == "-") else term
    response = _tokens(written(sides[0]), inside="value")
    if not any(token.kind == "column" for token in response):
        _reject(text, "the response names no column")
    return Formula(response, tuple(fixed), tuple(offsets), tuple(bars))


def written(part: Sequence[Token]) -> str:
    """As the user typed it."""
    return "".join(token.typed for token in part).strip()


def calls(part: Part) -> Iterator[Part]:
    """Each call that is not inside another."""
    for at, token in enumerate(part):
        if token.kind == "function" and token.use is None:
            end = next(k for k in range(at + 2, len(part)) if part[k].depth == token.depth)
            yield part[at : end + 1]


def _reject(text: str, reason: str) -> NoReturn:
    raise ModelError(f"Cannot read the formula {text!r}: {reason}.")


def _is_bar(token: Token) -> bool:
    return token.use is None and token.text in ("|", "||")


def _tokens(text: str, inside: Use | None = None) -> Part:
    matches = list(_TOKEN.finditer(text))
    words = [match[match.lastgroup or 0] for match in matches]
    tokens: list[Token] = []
    opened: list[tuple[str, str | None]] = []  # each bracket, and the function that it calls
    for match, word, following in zip(matches, words, [*words[1:], ""], strict=False):
        kind, before = "other", tokens[-1] if tokens else None
        if word in _CLOSING.values() and (not opened or _CLOSING[opened.pop()[0]] != word):
            _reject(text, f'a "{word}" closes no bracket')
        in_call = inside is not None or any(call for _, call in opened)
        use: Use | None = "value" if in_call else None
        in_factor = bool(opened) and opened[-1][1] in FACTORS
        is_first = before is not None and before.text == "("
        if word in ("`", '"', "'"):
            _reject(text, f"a {word} is never closed")
        elif match.lastgroup == "name" and following == "(":
            kind = "function"
        elif word == "." and match.lastgroup == "name":
            _reject(text, 'list the columns in place of "."')
        elif match.lastgroup == "name" and in_call and (following == "=" or word in _WORDS):
            word = word if following == "=" else _WORDS[word]
        elif match.lastgroup == "name" and in_factor and before and before.text in ",=":
            pass  # a contrast, such as Sum
        elif match.lastgroup == "quoted" or (match.lastgroup == "name" and word[:3] != "np."):
            kind, word = "column", word.strip("`")
            use = "label" if in_factor and is_first and following in ",)" else use or "bare"
        elif word == "^" and in_call:
            word = "**"
        tokens.append(Token(kind, word, len(opened), use, match[0]))
        if kind == "other" and word in _CLOSING:
            is_call = before is not None and before.kind == "function"
            opened.append(
                (word, before.text if before and is_call else "I" if word == "{" else None)
            )
    if opened:
        _reject(text, f'a "{opened[-1][0]}" is never closed')
    return tuple(tokens)


def _split(
    part: Part, signs: tuple[str, ...], depth: int = 0
) -> Iterator[tuple[Token | None, Part]]:
    """The runs between signs at this depth, each with the sign before it."""
    sign, start = None, 0
    for at, token in enumerate(part):
        if token.depth == depth and token.kind == "other" and token.text in signs:
            yield sign, part[start:at]
            sign, start = token, at + 1
    yield sign, part[start:]


def _bars(text: str, inner: Part) -> Iterator[Bar]:
    sides = list(_split(inner, ("|", "||"), 1))
    if len(sides) != 2 or not all(part for _, part in sides) or sum(map(_is_bar, inner)) != 1:
        _reject(text, f'"({written(inner)})" must have the form (columns | group)')
    (_, columns), (bar, right) = sides
    groups: list[str] = []
    for _, nested in _split(right, ("/",), 1):
        for _, factor in _split(nested, (":",), 1):
            if len(factor) == 4 and factor[2].use == "label":
                factor = factor[2:3]
            if len(factor) != 1 or factor[0].kind != "column":
                _reject(
                    text, f'the groups in "({written(inner)})" must be columns, as in g, a/b or a:b'
                )
            groups.append(factor[0].text)
        yield Bar(columns, tuple(dict.fromkeys(groups)), bar is not None and bar.text == "||")

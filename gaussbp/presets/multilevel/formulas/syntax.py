"""A formula's text as a tree, with R's precedence. Python's spellings are read too."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

_LETTER = r"[A-Za-z_]|[^\x00-\x7f\s]"
_TOKEN = re.compile(
    rf"""\#[^\n]*|(?P<quoted>`[^`]+`)|(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<sign>not\s+in\b|%(?:in|/|\*|)%|\|\||&&|[=<>!]=|\*\*|//|::)
    |(?P<name>(?:{_LETTER}|\.)(?:{_LETTER}|[0-9.])*)|(?P<other>\S)""",
    re.VERBOSE,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_ESCAPES = {"n": "\n", "t": "\t", "\\": "\\", "'": "'", '"': '"'}
_WORDS = {
    **dict.fromkeys(("TRUE", "True"), ("flag", True)),
    **dict.fromkeys(("FALSE", "False"), ("flag", False)),
    **dict.fromkeys(("NULL", "None"), ("constant", None)),
    "Inf": ("constant", float("inf")),
    "pi": ("name", "np.pi"),
}
_PACKAGES = ("base", "stats", "splines", "lme4")
_DEEPEST = 60

_IF, _OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SPECIAL, _COLON, _SIGN, _POWER = range(11)
_PRECEDENCE = {
    sign: level
    for level, signs in {
        _OR: ("|", "||", "or"),
        _AND: ("&", "&&", "and"),
        _COMPARE: ("==", "!=", "<", "<=", ">", ">=", "in", "not in"),
        _SUM: ("+", "-"),
        _PRODUCT: ("*", "/", "//", "%", "@"),
        _SPECIAL: ("%in%", "%%", "%/%", "%*%"),
        _COLON: (":",),
        _POWER: ("^",),
    }.items()
    for sign in signs
}


class FormulaError(Exception):
    """Why a formula cannot be read. `parse` adds the formula."""


@dataclass(frozen=True)
class Node:
    """Two nodes are equal if they differ only in how they are typed.

    Attributes
    ----------
    kind, value, parts :
        "column", "name" (such as np.pi) : its name
        "constant", "flag" : its value
        "call" : the function's name, and the arguments, of which some may be a "keyword"
        "chain" : the signs of one precedence, and the operands between them, so that a sum of
            thousands of terms is not a deep tree
        "unary" : the sign
        "()", "{}" : one expression in brackets
        "index", "slice", "empty" : in `x[1:2, ]`, the subject and its subscripts; the ends; a gap
        "list", "tuple", "dict", "attribute", "apply", "if" : as in Python
    """

    kind: str
    value: Any = None
    parts: tuple["Node", ...] = ()
    text: str = field(default="", compare=False)

    @property
    def signs(self) -> tuple[str, ...]:
        return self.value if self.kind == "chain" else ()

    def walk(self) -> Iterator["Node"]:
        """The parts come before the whole."""
        for part in self.parts:
            yield from part.walk()
        yield self

    def columns(self) -> list[str]:
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == "column"))

    def unbracketed(self) -> "Node":
        return self.parts[0].unbracketed() if self.kind == "()" else self


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def sides(text: str) -> tuple[Node, Node]:
    """What stands on either side of the "~"."""
    parser, found = _Parser(text), []
    while parser.next not in ("~", ""):
        found.append(parser.expression())
        if parser.next not in ("~", ""):
            raise parser.unexpected()
        if not parser.accept("~"):
            if len(found) == 2:
                return found[0], found[1]
            break
    raise FormulaError('it needs a response, one "~" and some terms, as in "y ~ x + (1 | g)"')


def _tokens(text: str) -> Iterator[_Token]:
    opened = list[str]()
    for match in _TOKEN.finditer(text):
        kind, word = match.lastgroup, match[0]
        if word in ("`", '"', "'"):
            raise FormulaError(f"a {word} is never closed")
        if word in _CLOSING:
            opened.append(word)
        elif word in _CLOSING.values() and (not opened or _CLOSING[opened.pop()] != word):
            raise FormulaError(f'a "{word}" closes no bracket')
        if kind == "sign":
            word = "^" if word == "**" else " ".join(word.split())
        if kind:
            yield _Token(kind, word, *match.span())
    if opened:
        raise FormulaError(f'a "{opened[-1]}" is never closed')
    yield from [_Token("end", "", len(text), len(text))] * 2


class _Parser:
    """Precedence climbing. Directly inside Python's `[a:b]` and `{a: b}`, a colon is no sign."""

    def __init__(self, text: str) -> None:
        self._text, self._tokens, self._at, self._depth = text, list(_tokens(text)), 0, 0

    @property
    def next(self) -> str:
        return self._tokens[self._at].text

    def accept(self, word: str) -> bool:
        is_next = self.next == word
        self._at += is_next
        return is_next

    def unexpected(self) -> FormulaError:
        before = self._tokens[self._at - 1].text
        if before in _PRECEDENCE and not before.isalpha():
            return FormulaError(f'a term is missing after "{before}"')
        if self.next in ("|", "||"):
            return FormulaError("a random term must have the form (columns | group)")
        if self.next == "$":
            return FormulaError('write the name of the column alone, without "$"')
        place = f'after "{before}"' if self._at else "at the start"
        return FormulaError(f'"{self.next}" cannot come {place}' if self.next else "it ends early")

    def expression(self, lowest: int = _IF, *, colon: bool = True) -> Node:
        self._depth += 1
        if self._depth > _DEEPEST:
            raise FormulaError("its brackets are nested too deeply")
        start, node = self._at, self._prefixed(colon)
        while (level := self._level(colon)) >= lowest:
            signs, parts = [], [node]
            while self._level(colon) == level:
                signs.append(self._take().text)
                parts.append(self.expression(level + (level != _POWER), colon=colon))
            node = self._node(start, "chain", tuple(signs), *parts)
            if level == _COMPARE and len(signs) > 1:
                raise FormulaError(f'join the comparisons in "{node.text}" with &')
        if lowest == _IF and self.accept("if"):
            test = self.expression(_OR)
            self._expect("else")
            node = self._node(start, "if", None, node, test, self.expression(colon=colon))
        self._depth -= 1
        return node

    def _level(self, colon: bool) -> int:
        return _PRECEDENCE.get(self.next, -1) if colon or self.next != ":" else -1

    def _take(self) -> _Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def _expect(self, word: str) -> None:
        if not self.accept(word):
            raise self.unexpected()

    def _node(self, start: int, kind: str, value: Any, *parts: Node) -> Node:
        text = self._text[self._tokens[start].start : self._tokens[self._at - 1].end]
        return Node(kind, value, parts, text)

    def _prefixed(self, colon: bool) -> Node:
        start, after = self._at, self._tokens[self._at + 1]
        is_not = self.next == "not" and (after.kind in ("name", "quoted") or after.text == "(")
        if is_not or self.next in ("!", "-", "+", "~"):
            sign = self._take().text
            operand = self.expression(_NOT if sign in ("!", "not") else _SIGN, colon=colon)
            return self._node(start, "unary", "!" if sign in ("~", "not") else sign, operand)
        node = self._operand()
        while True:
            if self.accept("["):
                node = self._node(start, "index", None, node, *self._subscripts())
            elif self.next.startswith(".") and self._tokens[self._at].kind == "name":
                node = self._node(start, "attribute", self._take().text[1:], node)
            elif node.kind == "attribute" and self.accept("("):
                node = self._node(start, "apply", None, node, *self._items(")"))
            else:
                return node

    def _operand(self) -> Node:
        start, (kind, word, _, _) = self._at, self._tokens[self._at]
        if kind in ("sign", "other", "end") and word not in _CLOSING:
            raise self.unexpected()
        self._at += 1
        if kind == "number":
            digits = word.removesuffix("L")
            is_whole = digits.isdigit() and len(digits) < 19
            return self._node(start, "constant", int(digits) if is_whole else float(digits))
        if kind == "text":
            text = re.sub(r"\\(u[0-9a-fA-F]{4}|.)", _unescaped, word[1:-1])
            return self._node(start, "constant", text)
        if kind == "quoted":
            return self._node(start, "column", word[1:-1])
        if kind == "name":
            return self._named(start, word)
        if word == "{":
            return self._braces(start)
        items = self._items(_CLOSING[word])
        if word == "(" and len(items) == 1 and self._tokens[self._at - 2].text != ",":
            return self._node(start, "()", None, *items)
        return self._node(start, "list" if word == "[" else "tuple", None, *items)

    def _named(self, start: int, word: str) -> Node:
        if word in _PACKAGES and self.accept("::"):
            word = self._take().text
        if self.accept("("):
            return self._node(start, "call", word, *self._items(")"))
        if word == ".":
            raise FormulaError('list the columns in place of "."')
        return self._node(
            start, *_WORDS.get(word, ("name" if word[:3] == "np." else "column", word))
        )

    def _items(self, closing: str) -> list[Node]:
        items = []
        while not self.accept(closing):
            start, (name, sign) = self._at, self._tokens[self._at : self._at + 2]
            if name.kind == "name" and sign.text == "=":
                self._at += 2
                items.append(self._node(start, "keyword", name.text, self.expression()))
            else:
                items.append(self.expression())
            if self.next != closing:
                self._expect(",")
        return items

    def _braces(self, start: int) -> Node:
        parts = [self.expression(colon=False)]
        while self.accept(":") or (len(parts) > 1 and self.accept(",") and self.next != "}"):
            parts.append(self.expression(colon=False))
        self._expect("}")
        return self._node(start, "{}" if len(parts) == 1 else "dict", None, *parts)

    def _subscripts(self) -> list[Node]:
        def end() -> Node:
            is_gap = self.next in (":", "::", ",", "]")
            return Node("empty") if is_gap else self.expression(colon=False)

        items = list[Node]()
        while not items or self.accept(","):
            start, ends = self._at, [end()]
            while self.next in (":", "::"):
                ends += [Node("empty")] * (len(self._take().text) - 1) + [end()]
            items.append(self._node(start, "slice", None, *ends) if len(ends) > 1 else ends[0])
        self._expect("]")
        return items


def _unescaped(match: re.Match[str]) -> str:
    return chr(int(match[1][1:], 16)) if len(match[1]) > 1 else _ESCAPES.get(match[1], match[0])

"""From sums and products of variables to terms, by the rules of R's `terms.formula`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gaussbp._util.memory import require_memory
from gaussbp.presets.multilevel.formulas.syntax import FormulaError, Node

_SIGNS = {"+", "-", "*", "/", ":", "%in%", "^"}
_BY_ITSELF = "add each random term and offset by itself, as in x + (1 + x | g)"


class _Term(NamedTuple):
    """The variables' numbers in the order that was written, and the 2 of formulaic's `2:x`."""

    variables: tuple[int, ...]
    scale: float = 1.0


_Terms = dict[frozenset[int], _Term]


class Terms(NamedTuple):
    """One side of a formula, or the left of a random term.

    Attributes
    ----------
    variables : all that are written, even in a term that is taken away
    terms : the numbers of each one's variables. Main effects come first, then pairs, and so on.
    scales : the number by which each term is multiplied
    """

    text: str
    variables: tuple[Node, ...]
    terms: tuple[tuple[int, ...], ...]
    scales: tuple[float, ...]
    has_intercept: bool

    @classmethod
    def single(cls, variable: Node) -> "Terms":
        return cls(variable.text, (variable,), ((0,),), (1.0,), has_intercept=False)

    def coded(self, is_factor: Sequence[bool]) -> list[list[tuple[int, bool]]]:
        """Each term's variables, and whether each has contrasts or a column for every level.

        A factor has contrasts if the rest of its term is within an earlier term. Without an
        intercept, the first factor of all has a column for every level instead.
        """
        earlier, result, needs_intercept = {frozenset[int]()}, [], not self.has_intercept
        for term in self.terms:
            whole, found = frozenset(term), {}
            for k in sorted(term):
                rest = whole - {k}
                found[k] = is_factor[k] and (rest in earlier or any(map(rest.issubset, earlier)))
                if is_factor[k] and needs_intercept:
                    found[k] = needs_intercept = False
            result.append([(k, found[k]) for k in term])
            earlier.add(whole)
        return result


def require_columns(columns: float, rows: int, what: str) -> None:
    """A fit holds its columns twice, and several square matrices of their products."""
    require_memory(
        2 * columns * rows + 12 * columns**2,
        f"{what}, with {int(columns):,} columns or more,",
        "Use fewer terms, or give a factor of many levels a random effect, as in (1 | g).",
    )


def is_bar(node: Node) -> bool:
    return bool({"|", "||"} & set(node.signs))


def expand(node: Node) -> tuple[Terms, list[Node]]:
    """The terms, and beside them the random terms and offsets that are added."""
    expansion = _Expansion(node.text)
    ordered = sorted(expansion.of(node, is_added=True).values(), key=lambda t: len(t.variables))
    terms, scales = tuple(t.variables for t in ordered), tuple(t.scale for t in ordered)
    found = Terms(node.text, tuple(expansion.variables), terms, scales, expansion.has_intercept)
    return found, expansion.others


def as_column(node: Node) -> Node:
    """Outside a call, `pi` and the like are names of columns."""
    is_word = node.kind in ("name", "flag", "constant") and node.text[0].isalpha()
    return Node("column", node.text, text=node.text) if is_word else node


class _Expansion:
    def __init__(self, text: str) -> None:
        self.variables: dict[Node, int] = {}
        self.others: list[Node] = []
        self.has_intercept, self._is_kept = True, True
        self._what = repr(text if len(text) < 70 else f"{text[:60]} …")

    def of(self, node: Node, *, is_added: bool = False) -> _Terms:
        """`is_added` says that nothing but plus signs and brackets lie above the node."""
        node = as_column(node.unbracketed())
        if is_bar(node) or (node.kind, node.value) == ("call", "offset"):
            if not is_added:
                raise FormulaError(_BY_ITSELF)
            self.others.append(node)
            return {}
        if node.kind == "constant":
            if node.value not in (0, 1):
                raise FormulaError(f"{node.text} is no term. Put arithmetic in I(), as in I(2 * x)")
            self.has_intercept = bool(node.value) == self._is_kept
            return {}
        if node.kind == "unary" and node.value != "!":
            return self._joined({}, node.value, node.parts[0], is_added)
        if not node.signs or not _SIGNS.issuperset(node.signs):
            if _has_bar(node):
                raise FormulaError(f"{_BY_ITSELF}, and put comparisons in I()")
            k = self.variables.setdefault(node, len(self.variables))
            return {frozenset([k]): _Term((k,))}
        if set(node.signs) == {":"} and 0 < sum(map(_is_scale, node.parts)) < len(node.parts):
            return self._scaled(node)
        if set(node.signs) == {"*"} and node.parts[0].text == "0":
            for part in node.parts:  # R drops the terms, but also the rows where they have gaps
                self.of(part)
            return {}
        terms = self.of(node.parts[0], is_added=is_added and node.signs[0] in "+-")
        for sign, operand in zip(node.signs, node.parts[1:], strict=True):
            terms = self._joined(terms, sign, operand, is_added)
        return terms

    def _scaled(self, node: Node) -> _Terms:
        """R has no `2:x`. To formulaic it is 2·x, under the name of x."""
        scale = math.prod(part.unbracketed().value for part in node.parts if _is_scale(part))
        first, *others = (part for part in node.parts if not _is_scale(part))
        terms = self._product(self.of(first), {frozenset(): _Term((), scale)})
        for operand in others:
            terms = self._joined(terms, ":", operand, False)
        if not terms:
            raise FormulaError(f"{node.text} is no term")
        return terms

    def _joined(self, left: _Terms, sign: str, operand: Node, is_added: bool) -> _Terms:
        if sign == "^":
            return self._power(left, operand)
        self._is_kept ^= sign == "-"
        right = self.of(operand, is_added=is_added and sign == "+")
        self._is_kept ^= sign == "-"
        if sign == "+":
            return _extended(left, right)
        if sign == "-":
            gone = {(key, term.scale) for key, term in right.items()}
            return {key: term for key, term in left.items() if (key, term.scale) not in gone}
        if not left and not right:
            return {}
        if not left or (sign == ":" and not right):
            raise FormulaError(f'"{sign}" needs a column on each side, or R would drop them both')
        if sign == "%in%":
            return self._product(left, _as_one(right))
        if sign == "/":
            return _extended(left, self._product(_as_one(left), right))
        product = self._product(left, right)
        return product if sign == ":" else _extended(_extended(left, right), product)

    def _power(self, terms: _Terms, exponent: Node) -> _Terms:
        power = exponent.value if exponent.kind == "constant" else None
        if not isinstance(power, int | float) or power < 1 or power % 1:
            raise FormulaError(
                f"a power of terms must be a whole number, not {exponent.text}. Put arithmetic in "
                "I(), as in I(x^0.5)"
            )
        result = terms
        for _ in range(min(int(power), len(terms)) - 1):
            result = self._product(terms, result)
        return result

    def _product(self, left: _Terms, right: _Terms) -> _Terms:
        terms: _Terms = {}
        for first, a in left.items():
            for second, b in right.items():
                if (both := first | second) not in terms:
                    variables = tuple(dict.fromkeys(a.variables + b.variables))
                    scale = a.scale if first == second else a.scale * b.scale
                    terms[both] = _Term(variables, scale)
            require_columns(len(terms), 0, self._what)
        return terms


def _extended(terms: _Terms, more: _Terms) -> _Terms:
    for key, term in more.items():
        if terms.setdefault(key, term).scale != term.scale:
            raise FormulaError("a term stands twice, with different numbers as in x + 2:x")
    return terms


def _as_one(terms: _Terms) -> _Terms:
    variables = tuple(dict.fromkeys(k for term in terms.values() for k in term.variables))
    return {frozenset(variables): _Term(variables, math.prod(t.scale for t in terms.values()))}


def _is_scale(node: Node) -> bool:
    node = as_column(node.unbracketed())
    return node.kind == "constant" and not isinstance(node.value, str) and node.value not in (0, 1)


def _has_bar(node: Node) -> bool:
    is_open = node.kind in ("chain", "unary", "()")
    return is_open and (is_bar(node) or any(map(_has_bar, node.parts)))

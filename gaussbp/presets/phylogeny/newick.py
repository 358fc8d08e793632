"""Newick text as flat arrays, in one pass and without recursion."""

import json
import os
import re
from typing import NamedTuple, NoReturn

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.files import at, read_bytes, undecodable
from gaussbp.errors import ModelError

_QUOTES = ("'", '"')
_QUOTED = r"""'(?:[^'\r\n]|'')*+'|"[^"\r\n]*+\""""
_BARE = r"""[^\s()\[\]:;,'"][^()\[\]:;,\r\n]*+"""
_NUMBER = r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+"
# A node's text, and the mark that ends it. This matches anywhere, and stops short at a fault.
_NODE = re.compile(rf"([\s(]*+)({_QUOTED}|{_BARE}|)\s*+(?::\s*+({_NUMBER})\s*+)?+([,);]?)")
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|{_BARE}|[^\[])*+")
_BRACKET = re.compile(r"[\[\]]")


class Nodes(NamedTuple):
    """In the order of the text. `parent` counts ancestors; a missing length is NaN."""

    parent: Ints
    length: Floats
    label: list[str]


class NewickTree(NamedTuple):
    """The ancestors begin with the root, and each comes before its descendants."""

    ancestors: Nodes
    tips: Nodes


def read_newick(newick: str | os.PathLike[str]) -> NewickTree:
    if isinstance(newick, str):
        return _parse(newick, ' For a file, pass Path("...") in place of its name.')
    if not isinstance(newick, os.PathLike):
        raise ModelError(f"newick must be text or a Path, not {type(newick).__name__}.")
    with at(os.fspath(newick)):
        data = read_bytes(newick, copies=30)
        try:
            text = data.decode(json.detect_encoding(data))  # any UTF, with or without a mark
        except UnicodeDecodeError as error:
            raise ModelError(
                f"{undecodable(error)} Save the file as UTF-8, or pass "
                "path.read_text(encoding=...)."
            ) from None
        return _parse(text, "")


def _parse(original: str, hint: str) -> NewickTree:
    original = original.lstrip("\ufeff")
    if original.lstrip()[:6].upper() == "#NEXUS":
        raise ModelError("This is a NEXUS file. Export its tree as Newick.")
    text = _without_comments(original).rstrip("\x1a\0")  # DOS ends a file with Ctrl-Z
    if not text.lstrip().startswith("("):
        raise ModelError(
            f"A Newick tree begins with '(', not with {text.strip()[:30]!r}.{hint}"
            if text.strip()
            else "The Newick tree is empty."
        )

    def fail(place: int, problem: str) -> NoReturn:
        raise ModelError(f"{_place(original, place)}: {problem}")

    ancestors: tuple[list[int], list[str], list[str]] = [], [], []
    tips: tuple[list[int], list[str], list[str]] = [], [], []
    unclosed, closed = [-1], -1
    for match in _NODE.finditer(text):
        opening, label, length, mark = match.groups("nan")
        if closed >= 0:
            if "(" in opening:
                fail(match.start(), "expected a comma between two subtrees.")
            ancestors[1][closed], ancestors[2][closed] = length, label
        else:
            for _ in range(opening.count("(")):
                ancestors[0].append(unclosed[-1])
                unclosed.append(len(ancestors[1]))
                ancestors[1].append("nan")
                ancestors[2].append("")
            tips[0].append(unclosed[-1])
            tips[1].append(length)
            tips[2].append(label)
            if not label and mark:
                fail(match.start(), "a tip has no label.")
        if not mark and match.end() < len(text):
            fail(match.end(), _expected(text[match.end()]))
        if len(unclosed) == 1:
            if mark in (",", ")"):
                fail(match.end() - 1, f"the tree has ended, so this {mark!r} lacks a '('.")
            if rest := text[match.end() :].lstrip():
                fail(len(text) - len(rest), "text follows the tree. Give one tree at a time.")
            break
        if mark in (";", ""):
            fail(match.end() - 1, f"the tree ends with {len(unclosed) - 1:,} '(' still open.")
        closed = unclosed.pop() if mark == ")" else -1
    return NewickTree(_nodes(*ancestors), _nodes(*tips))


def _nodes(parents: list[int], lengths: list[str], labels: list[str]) -> Nodes:
    numbers = np.fromiter(map(float, lengths), float, len(lengths))
    names = [_unquoted(label) if label[:1] in _QUOTES else label.rstrip() for label in labels]
    return Nodes(np.array(parents), numbers, names)


def _unquoted(label: str) -> str:
    return label[1:-1].replace("''", "'") if label[0] == "'" else label[1:-1]


def _without_comments(text: str) -> str:
    """Comments, which may nest, become as many spaces, so that every other character stays put."""
    if "[" not in text:
        return text
    parts, done = [], 0
    while (plain := _BEFORE_COMMENT.match(text, done)) and plain.end() < len(text):
        depth = 0
        for bracket in _BRACKET.finditer(text, plain.end()):
            if not (depth := depth + (1 if bracket[0] == "[" else -1)):
                done = bracket.end()
                break
        else:
            raise ModelError(f"{_place(text, plain.end())}: this comment is never closed.")
        parts += [plain[0], " " * (done - plain.end())]
    return "".join([*parts, text[done:]])


def _expected(found: str) -> str:
    if found in _QUOTES:
        return "this quote is not closed on its line, or follows other text."
    if found == ":":
        return "a branch takes one ':', followed by a number such as 0.25 or 1e-3."
    return "expected ',', ')' or ';'. A label that holds any of ( ) [ ] : ; , needs single quotes."


def _place(text: str, place: int) -> str:
    lines = re.split(r"\r\n?|\n", text[:place])
    near = text[max(place - 15, 0) : place + 15]
    return f"Line {len(lines):,}, column {len(lines[-1]) + 1:,} of the tree, near {near!r}"

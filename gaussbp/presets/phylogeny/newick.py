"""Newick text as flat arrays, in one pass and without recursion."""

import json
import os
import re
from collections import Counter
from typing import NamedTuple, NoReturn

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.files import at, read_bytes, undecodable
from gaussbp.errors import ModelError
from gaussbp.presets.phylogeny.nexus import tree_in
from gaussbp.presets.phylogeny.syntax import QUOTED, QUOTES, fault, unquoted, without_comments

_BARE = r"""[^\s()\[\]:;,'"][^()\[\]:;,\r\n]*+"""
_NUMBER = r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+"
# A node's text, and the mark that ends it. This matches anywhere, and stops short at a fault.
_NODE = re.compile(rf"([\s(]*+)({QUOTED}|{_BARE}|)\s*+(?::\s*+({_NUMBER})\s*+)?+([,);]?)")
_BEFORE_COMMENT = re.compile(rf"(?:{QUOTED}|{_BARE}|[^\[])*+")
# Extended Newick writes a hybrid node once for each parent, as in x#H1.
_HYBRID = re.compile(r"(.*)#(\w+)")
_TYPED_HYBRID = re.compile(r"#((?:H|LGT|R)[0-9]+)\s*[:,)]")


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
    names: dict[str, str] = {}
    if original.lstrip()[:6].upper() == "#NEXUS":
        (text, names), hint = tree_in(original), ""
    else:
        text = without_comments(original, _BEFORE_COMMENT)
        text = text.rstrip("\x1a\0")  # DOS ends a file with Ctrl-Z
    if not text.lstrip().startswith("("):
        raise ModelError(
            f"A Newick tree begins with '(', not with {text.strip()[:30]!r}.{hint}"
            if text.strip()
            else "The Newick tree is empty."
        )

    def fail(place: int, problem: str) -> NoReturn:
        # A network's further fields, as in #H1:1::0.4, are no Newick.
        for tag, count in Counter(_TYPED_HYBRID.findall(text)).items():
            if count > 1 and text[place : place + 1] in (":", "#"):
                raise _network(tag)
        raise fault(original, place, problem)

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
    inner, leaves = _nodes(*ancestors), _nodes(*tips)
    if "#" in text:
        _require_no_hybrids(inner.label, leaves.label)
    if names:
        # An inner node's number is a support value, unless it is a key that no tip has.
        spare = {key: names[key] for key in names.keys() - set(leaves.label)}
        inner = inner._replace(label=[spare.get(label, label) for label in inner.label])
        leaves = leaves._replace(label=[names.get(label, label) for label in leaves.label])
    return NewickTree(inner, leaves)


def _nodes(parents: list[int], lengths: list[str], labels: list[str]) -> Nodes:
    numbers = np.fromiter(map(float, lengths), float, len(lengths))
    return Nodes(np.array(parents), numbers, list(map(unquoted, labels)))


def _require_no_hybrids(inner: list[str], tips: list[str]) -> None:
    """A tag that recurs marks one node, unless it follows different names, as PAML's #1 does."""
    names: dict[str, list[str]] = {}
    for label in (*inner, *tips):
        if tagged := _HYBRID.fullmatch(label):
            names.setdefault(tagged[2], []).append(tagged[1].rstrip())
    for label in inner:
        tagged = _HYBRID.fullmatch(label)
        if tagged and len(names[tagged[2]]) > 1 and _TYPED_HYBRID.fullmatch(f"#{tagged[2]},"):
            raise _network(tagged[2])
    for label in tips:
        if tagged := _HYBRID.fullmatch(label):
            name, tag = tagged[1].rstrip(), tagged[2]
            own = names[tag]
            # PAML leaves a marked clade without a name, so that alone is no sign.
            same = (name,) if tag.isdecimal() else (name, "")
            if len(own) > 1 and (not name or all(other in same for other in own)):
                raise _network(tag)


def _network(tag: str) -> ModelError:
    return ModelError(
        f"This is a network in extended Newick: the hybrid node #{tag} has several parents, and "
        "phylogeny takes only trees. Keep one parent for each hybrid, or build the network with "
        "add_factor and solve it with gbp.clump."
    )


def _expected(found: str) -> str:
    if found in QUOTES:
        return "this quote is not closed on its line, or follows other text."
    if found == ":":
        return "a branch takes one ':', followed by a number such as 0.25 or 1e-3."
    return "expected ',', ')' or ';'. A label that holds any of ( ) [ ] : ; , needs single quotes."

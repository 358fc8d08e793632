"""Finding the one tree in a NEXUS file, and the names that its tips stand for."""

import re
from collections.abc import Iterator

from gaussbp.errors import ModelError
from gaussbp.presets.phylogeny.syntax import QUOTED, fault, unquoted, without_comments

# A quote opens only at the start of a word, so the one in Kemp's is a letter.
_OPENED = rf"(?<![^\s(),:;=\]])(?:{QUOTED})"
_BEFORE_COMMENT = re.compile(rf"""(?:[^\['"]++|{_OPENED}|['"])*+""")
_COMMAND = re.compile(rf"""\s*+(\w*+)((?:[^;'"]++|{_OPENED}|['"])*+);?""")
_WORD = re.compile(rf"{QUOTED}|[^\s,]++")
_PAIR = re.compile(rf"""\s*+([^\s,]++)\s++({QUOTED}|[^\s,'"][^,\r\n]*+)\s*+(?:,\s*+|$)""")
_TREE_NAME = re.compile(rf"(?:{_OPENED}|[^=(])*+=")


def tree_in(original: str) -> tuple[str, dict[str, str]]:
    """The tree's Newick text, after spaces that keep it in its place; and the tips' full names."""
    text = without_comments(original, _BEFORE_COMMENT)
    taxa: list[str] = []
    names: dict[str, str] = {}
    trees: list[re.Match[str]] = []
    for block, word, command in _commands(text):
        if block in ("networks", "network") and word == "network":
            raise ModelError(
                "This NEXUS file holds a phylogenetic network, and phylogeny takes only trees."
            )
        if block == "taxa" and word == "taxlabels":
            taxa = [unquoted(label) for label in _WORD.findall(command[2])]
        elif block == "trees" and word == "translate" and not trees:
            names = _translation(original, text, *command.span(2))
        elif block == "trees" and word in ("tree", "utree"):
            trees.append(command)
    if not trees:
        raise ModelError("This NEXUS file has no TREE command in a TREES block.")
    if len(trees) > 1:
        problem = f"this is the second of {len(trees):,} trees. Give one tree at a time."
        raise fault(original, trees[1].start(1), problem)
    start, end = trees[0].span(2)
    if not (name := _TREE_NAME.match(text, start, end)):
        raise fault(original, start, "expected TREE name = (...);")
    # Without a table, a tip may be a taxon's number, unless some taxa are named by numbers.
    if not names and not any(label.isdecimal() for label in taxa):
        names = {str(number): label for number, label in enumerate(taxa, 1)}
    return " " * name.end() + text[name.end() : end] + ";", names


def _commands(text: str) -> Iterator[tuple[str, str, re.Match[str]]]:
    block = ""
    for command in _COMMAND.finditer(text, text.index("#") + len("#NEXUS")):
        word = command[1].lower()
        if word in ("begin", "end", "endblock"):
            block = command[2].strip().lower()
        else:
            yield block, word, command


def _translation(original: str, text: str, place: int, end: int) -> dict[str, str]:
    names: dict[str, str] = {}
    while place < end:
        pair = _PAIR.match(text, place, end)
        if not pair or unquoted(pair[1]) in names:
            raise fault(original, place, "TRANSLATE takes distinct keys, as in 1 cat, 2 dog;")
        names[unquoted(pair[1])], place = unquoted(pair[2]), pair.end()
    return names

"""What Newick and NEXUS share: quotes, comments, and how an error gives its place."""

import re

from gaussbp.errors import ModelError

QUOTES = ("'", '"')
QUOTED = r"""'(?:[^'\r\n]|'')*+'|"[^"\r\n]*+\""""
_BRACKET = re.compile(r"[\[\]]")


def unquoted(label: str) -> str:
    if label[:1] not in QUOTES:
        return label.rstrip()
    return label[1:-1].replace("''", "'") if label[0] == "'" else label[1:-1]


def without_comments(text: str, before_comment: re.Pattern[str]) -> str:
    """Comments, which may nest, become as many spaces, so that every other character stays put."""
    if "[" not in text:
        return text
    parts, done = [], 0
    while (plain := before_comment.match(text, done)) and plain.end() < len(text):
        depth = 0
        for bracket in _BRACKET.finditer(text, plain.end()):
            if not (depth := depth + (1 if bracket[0] == "[" else -1)):
                done = bracket.end()
                break
        else:
            raise fault(text, plain.end(), "this comment is never closed.")
        parts += [plain[0], " " * (done - plain.end())]
    return "".join([*parts, text[done:]])


def fault(text: str, place: int, problem: str) -> ModelError:
    lines = re.split(r"\r\n?|\n", text[:place])
    near = text[max(place - 15, 0) : place + 15]
    return ModelError(
        f"Line {len(lines):,}, column {len(lines[-1]) + 1:,} of the tree, near {near!r}: {problem}"
    )

"""`stack`: several expressions as the coordinates of one."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.memory import require_memory
from gaussbp.errors import ModelError
from gaussbp.graph.axes import ROWS
from gaussbp.graph.expressions import Affine, Expression, as_expression, broadcast
from gaussbp.graph.recipes import Roles, bare, own_copy, record, waits


def stack(parts: Iterable[Affine | ArrayLike]) -> Expression:
    """Join the coordinates of variables, expressions and constants, member by member.

    A scalar gives one coordinate, and a single node is shared by all members.

    Examples
    --------
    >>> import gaussbp as gbp
    >>> g = gbp.FactorGraph()
    >>> x, bias = g.add_variable("x", dim=2, size=5), g.add_variable("bias")
    >>> gbp.stack([x, bias, 1.0])
    <Affine in 'x', 'bias', shape (5, 4)>
    """
    items = list(parts) if isinstance(parts, Iterable) and not isinstance(parts, Affine) else []
    found = [item for item in items if isinstance(item, Affine)]
    if not found:
        raise ModelError("gbp.stack takes a list with some variables, as in gbp.stack([a, b]).")
    if not any(map(waits, items)) and not any(item._mixes_labels for item in found):
        return _stacked(*items)
    items = [own_copy(item, "A constant in gbp.stack") for item in items]
    has_plate = any(item.size is not None and item.dim is None for item in found)

    def roles(item: object) -> Roles:
        is_vector = not isinstance(item, Affine) and np.ndim(bare(item)) == 1
        return (None,) if is_vector and not has_plate else (ROWS, None)

    return record(_stacked, items, lambda _: [*map(roles, items)])  # type: ignore[no-any-return]


def _stacked(*items: Affine | ArrayLike) -> Expression:
    found = [item for item in items if isinstance(item, Affine)]
    # A row of constants is one for each member, if it stands beside a plate of scalars.
    plate = next((item for item in found if item.size is not None and item.dim is None), found[0])
    return joined(
        [
            item._expression()
            if isinstance(item, Affine)
            else as_expression(item, plate, "A constant in gbp.stack")
            for item in items
        ]
    )


def joined(parts: list[Expression]) -> Expression:
    size = None
    for part in parts:
        what = f"{part._about()}, of size {part.size}, beside a plate of {size}"
        size = broadcast(size, part.size, what.__str__, "stack")
    width, stop, terms = sum(part.dim or 1 for part in parts), 0, []
    numbers = sum(len(t.coef) * t.variable._width for part in parts for t in part.terms)
    require_memory(width * numbers, f"A stack of {width:,} coordinates")
    offset = np.zeros((max((len(part.offset) for part in parts), key=lambda n: n != 1), width))
    for part in parts:
        own = slice(stop, stop := stop + (part.dim or 1))
        offset[:, own] = part.offset
        for term in part.terms:
            coef = np.zeros((len(term.coef), width, term.variable._width))
            coef[:, own] = term.dense()
            terms.append(term._replace(coef=coef))
    return Expression(size, width, tuple(terms), offset)


def flattened(value: Affine) -> Expression:
    """A plate's members, one after the other, as the coordinates of one node."""
    return value._expression() if value.size is None else joined([e._expression() for e in value])

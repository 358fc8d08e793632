"""Whether straight edges meet boxes, or each other. Points are complex, and arrays broadcast."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from gaussbp._util.arrays import Bools

Points: TypeAlias = NDArray[np.complex128]
Place: TypeAlias = Points | complex


def pierces(start: Place, end: Place, centre: Place, radii: Place) -> Bools:
    """A segment misses a box if they lie apart along x, along y, or across the segment."""
    half, offset = np.subtract(end, start) / 2, np.add(start, end) / 2 - centre
    wide, tall = abs(half.real), abs(half.imag)
    return np.asarray(
        (abs(offset.real) < radii.real + wide)
        & (abs(offset.imag) < radii.imag + tall)
        & (abs((offset * half.conj()).imag) <= radii.real * tall + radii.imag * wide)
    )


def crosses(a: Place, b: Place, c: Place, d: Place) -> Bools:
    """Whether the segments ab and cd cross. Those that only share an end do not."""

    def parts(start: Place, end: Place, one: Place, other: Place) -> Bools:
        way = np.subtract(end, start).conj()
        return np.asarray((way * (one - start)).imag * (way * (other - start)).imag < -1e-3)

    return parts(a, b, c, d) & parts(c, d, a, b)

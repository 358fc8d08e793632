"""Belief propagation on the graph of a symmetric matrix, where a message is two numbers."""

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.jit import kernel


@kernel
def there_and_back(
    first: Ints,
    column: Ints,
    entry: Floats,
    mirror: Ints,
    own: Floats,
    mail: Floats,
    damping: float,
    mean: Floats,
) -> int:
    """From the last row to the first, and back. Returns a row whose precision is zero, or −1.

    The entries off the diagonal are in compressed rows, and `mirror` takes (i, j) to (j, i).
    `own` has each row's (Aᵢᵢ, bᵢ), and `mail` the (C, u) that j has sent to i. With (C, u) the
    sum of all that i has but j's message, i sends j  (−Aᵢⱼ²/C, −Aᵢⱼu/C).
    """
    count = len(mean)
    for turn in range(2 * count):
        is_back = turn >= count
        i = turn - count if is_back else count - 1 - turn
        C, u = own[i, 0], own[i, 1]
        for k in range(first[i], first[i + 1]):
            C, u = C + mail[k, 0], u + mail[k, 1]
        if is_back:
            if C == 0:
                return i
            mean[i] = u / C
        for k in range(first[i], first[i + 1]):
            if (column[k] > i) == is_back:
                if mail[k, 0] == C:
                    return i
                gain, to = -entry[k] / (C - mail[k, 0]), mirror[k]
                mail[to, 0] = damping * mail[to, 0] + (1 - damping) * gain * entry[k]
                mail[to, 1] = damping * mail[to, 1] + (1 - damping) * gain * (u - mail[k, 1])
    return -1

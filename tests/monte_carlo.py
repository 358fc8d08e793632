"""Compares printed Monte Carlo output with a page's, to within its standard errors.

A summary of draws carries its own errors, in its MCSE and ESS columns. For other output, a comment
before the block gives the error of each random figure, which is its sd over many seeds:

    <!-- Monte Carlo errors: 0.72 ± 0.008, 356 ± 50% -->

An error in percent is that of the figure's logarithm. All other words and figures must be the same.
The errors are always the page's, so a sampler that mixes badly cannot widen its own tolerance.
"""

import math
import re
from decimal import Decimal

LIMIT = 4 * math.sqrt(2)  # four standard errors of the difference between two runs
NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"
TOKEN = re.compile(rf"{NUMBER}|\S")
SUMMARY = ["mean", "sd", "2.5%", "97.5%", "MCSE", "bulk", "ESS", "tail", "ESS", "R-hat"]


def assert_prints(printed, shown, comment=""):
    declared = dict(re.findall(rf"({NUMBER}) ± ({NUMBER}%?)", comment))
    assert set(declared) <= set(TOKEN.findall(shown)), (
        "the comment names a figure that is not shown"
    )
    if not declared and "R-hat" not in shown:
        assert printed == shown
        return
    assert printed.count("\n") == shown.count("\n"), printed
    in_summary = False
    for own, line in zip(printed.splitlines(), shown.splitlines(), strict=True):
        found, expected = TOKEN.findall(own), TOKEN.findall(line)
        errors = [declared.get(token) for token in expected]
        if in_summary and line:
            errors[-8:] = summary_errors(*map(float, expected[-8:]))
        in_summary = bool(line) and (in_summary or line.split()[1:] == SUMMARY)
        assert len(found) == len(expected), printed
        for a, b, error in zip(found, expected, errors, strict=True):
            assert a == b or (error and agree(a, b, error)), f"{a} is not {b} ± {error}:\n{printed}"


def summary_errors(mean, sd, lower, upper, mcse, bulk, tail, r_hat):
    """Of each figure in a row of a summary, if the posterior's tails are at most exponential."""
    size = min(bulk, tail)
    # The kurtosis is then at most 9, and a 2.5% tail's decay length 0.37 of its distance out.
    spread = sd * math.sqrt((9 - 1) / 4 / size)
    ends = [0.37 * abs(end - mean) * math.sqrt(0.975 / 0.025 / tail) for end in (lower, upper)]
    # An ESS sums some ten autocorrelations, each with an error of about 1 / √ESS.
    relative = 100 * math.sqrt(4 * 10 / size)
    return [mcse, spread, *ends, f"{relative / 2}%", f"{relative}%", f"{relative}%", 4 / size]


def agree(printed, shown, error):
    # NumPy prints 0.50 as 0.5, so the longer figure tells how both were rounded.
    rounding = 10.0 ** min(Decimal(figure).as_tuple().exponent for figure in (printed, shown))
    low, high = sorted(map(float, (printed, shown)))
    if str(error).endswith("%"):
        return high - rounding <= low * math.exp(LIMIT * float(error[:-1]) / 100)
    return high - rounding <= low + LIMIT * float(error)

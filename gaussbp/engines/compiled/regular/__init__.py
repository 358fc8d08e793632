"""A quicker upward pass for regular trees: small nodes, one parent each, noisy observations.

A child's own factor is a triangle already, and noisy rows never contradict each other. So plain
rotations will do, with no search for pivots and no test for zeros. Where the result would hang
on rounding, as with a flat direction, the pass gives up and the general one takes over.

A row is one set of lanes: z, and then the coefficients on one node.
"""

"""A quicker pass for regular trees, in which each node has one parent at most.

A node's own factor is then its distribution given that parent, and the rows from below update it
as in a square-root Kalman filter. There is no search for pivots. Where the result would hang on
rounding, as with a flat direction, the pass gives up and the general one takes over.

A row (c, a) says that c + aᵀx is noise. It has a c for each right-hand side, or *side*, and is
padded to whole lanes. All tables of rows in the scratch space have the same length of row.
"""

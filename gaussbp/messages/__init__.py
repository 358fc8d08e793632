"""The algebra of Gaussian messages. It knows no graph.

Read in this order: `rows` (how a message is held), `elimination` (the one computation) and
its step `pooling`, `noise` (a covariance as independent rows), `rules` (the sum-product rules),
`message` (the paper's triplet, as users see it). `semidefinite` mends covariances that rounding has
damaged, and can be skipped.
"""

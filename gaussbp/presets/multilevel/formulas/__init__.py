"""R's formula language: `syntax` and `terms` read a formula, and the rest evaluate its variables.

As in R, a *variable* is a column or an expression such as `log(x)`, and a *term* is a product of
variables.
"""

"""`explain`. Python computes every number, formula and curve; the page's script only shows them."""

"""The compiled engine: Numba sweeps over flat arrays. Importing its modules imports Numba."""

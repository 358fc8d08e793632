"""Linear Gaussian state-space models, as chains."""

"""Values for unknown covariances, learnt from the data."""

"""Common models. Each only builds a `FactorGraph` through its public methods."""

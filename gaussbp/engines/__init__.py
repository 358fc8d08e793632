"""The sweeps. `interface` says what they give, and `choice` picks the quickest for a graph."""

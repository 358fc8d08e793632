"""Nested mixed models from a formula and a table. pandas and formulaic load on first use."""

"""A user's table, in the form it was saved in, as the columns that a formula needs."""

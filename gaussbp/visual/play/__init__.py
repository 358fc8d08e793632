"""The playground: a model that a page edits, and the three ways for the page to reach it."""

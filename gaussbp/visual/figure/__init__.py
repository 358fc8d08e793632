"""`draw`. An outline is folded into a scene, Graphviz places it, and a writer sets it down."""

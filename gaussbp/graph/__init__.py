"""Models as users write them: variables, affine means, factors, the tree check and files."""

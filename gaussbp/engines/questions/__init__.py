"""What a solved tree says of expressions, and of factor nodes that are left out."""

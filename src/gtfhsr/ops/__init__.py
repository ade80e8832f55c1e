"""How the two sensors see the cube, and the tensor algebra that describes it."""

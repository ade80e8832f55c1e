"""How the two sensors see the ground, estimated from the pair."""

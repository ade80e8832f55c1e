"""What the formats share: how pixels, grids and bands are stored."""

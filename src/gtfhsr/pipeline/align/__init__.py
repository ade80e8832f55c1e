"""Two images on grids that differ by a whole ratio and an offset."""

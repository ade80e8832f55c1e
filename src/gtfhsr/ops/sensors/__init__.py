"""PSFs, SRFs, the sensors that are known by name, and the ratio between two grids."""

"""Files: one module per format, behind `Raster`."""

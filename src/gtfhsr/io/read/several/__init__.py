"""Several files or variables as one image: bands are stacked, and tiles make a mosaic."""

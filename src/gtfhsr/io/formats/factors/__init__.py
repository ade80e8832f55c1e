"""A cube stored as its factors: planes of scores in a GeoTIFF, and VRTs that multiply them by their spectra."""

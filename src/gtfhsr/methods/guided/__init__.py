"""`guided`: a Gaussian process from MSI values to spectra."""

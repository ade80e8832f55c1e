"""How the MSI's values follow from the HSI's spectra."""

"""The HTML report, and all figures."""

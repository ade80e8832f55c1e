"""Fusion of hyperspectral and multispectral images under any blur."""

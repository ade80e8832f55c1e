"""Whole files: alignment of grids, tiles, batches and Dask."""

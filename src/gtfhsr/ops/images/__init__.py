"""Filters, smooth fields, masks and statistics of images."""

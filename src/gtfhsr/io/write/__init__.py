"""Outputs, built beside their target and published whole."""

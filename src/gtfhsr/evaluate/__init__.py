"""Simulated pairs, and scores."""

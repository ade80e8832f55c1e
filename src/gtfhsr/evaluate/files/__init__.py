"""Scoring, simulating and inspecting files."""

"""Simulation, scores, the paper's experiments, figures and the report."""

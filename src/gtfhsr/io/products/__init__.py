"""Products as their providers deliver them, one module for each."""

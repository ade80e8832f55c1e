"""The linear start, which every method but `paper` builds on."""

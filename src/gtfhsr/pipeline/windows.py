"""A former name, until its users have moved to `evaluate.windows`."""

from gtfhsr.evaluate.windows import middle_pair, pair_of

__all__ = ["middle_pair", "pair_of"]

"""Blind HSR: the shift, PSF, SRF, gains and noise, estimated from the pair."""

"""The hypersharpening estimate, from which `bgs` and `guided` start."""

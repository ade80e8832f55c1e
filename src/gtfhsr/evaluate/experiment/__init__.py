"""The paper's experiments: simulate pairs from reference cubes, fuse them, and compare the methods."""

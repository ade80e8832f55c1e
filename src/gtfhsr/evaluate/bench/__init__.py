"""`gtfhsr bench`: how fast the kernels and a whole job are on this node."""

"""BGS-GTF-HSR: Algorithms 1 and 2 of the paper."""

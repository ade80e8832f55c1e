"""One module for each file format: how it is read and, where it is an output format, written."""

"""The machine: threads, memory, compiled code and optional packages."""

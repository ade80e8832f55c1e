"""Calibrating a scene of any size: its sensors from chips, and its smooth fields block by block."""

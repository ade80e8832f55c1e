"""Tables that people type or save: responses and PSFs."""

"""A first fusion, on a scene whose truth is known."""

"""What several of the rivals share."""

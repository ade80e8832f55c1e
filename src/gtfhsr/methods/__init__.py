"""The fusion methods, and the steps that they share."""

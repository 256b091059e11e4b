"""Scaling and projection of the rows. Private."""

"""Nearest neighbours, and their graph. Private."""

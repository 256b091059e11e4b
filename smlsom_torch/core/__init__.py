"""Precision, memory and tensor arithmetic that every layer uses. Private."""

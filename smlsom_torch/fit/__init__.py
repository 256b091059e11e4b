"""The order of a fit, cold or warm. Private."""

"""The default method: its search, and its levels. Private."""

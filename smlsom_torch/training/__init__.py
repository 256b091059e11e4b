"""The trainers and their steps, a file each. Private."""

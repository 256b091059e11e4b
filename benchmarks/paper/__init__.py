"""The experiments of Motegi and Seki, a command each. See docs/paper.md."""

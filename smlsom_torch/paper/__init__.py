"""The published method: Algorithm 1 of Motegi and Seki, and MLSOM. Private."""

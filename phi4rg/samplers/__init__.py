"""Markov updates. Each factory returns a pure `step(key, phi) -> (phi, info)`."""

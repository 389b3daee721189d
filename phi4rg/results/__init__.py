"""Finished runs and sweeps as Python objects: what was stored, joined with its analysis."""

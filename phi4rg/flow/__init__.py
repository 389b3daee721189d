"""The upscaler that fills in the detail which a blocking removed, and its training.

`upscaler.py` has the interface. `conditional.py` has the paper's flow, which implements it.
"""

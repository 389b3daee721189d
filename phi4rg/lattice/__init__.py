"""The theory on a periodic hypercubic lattice: fields, the action, observables, random numbers.

An argument called `phi` is one configuration, and `phis` is a batch of them along a leading axis.
"""

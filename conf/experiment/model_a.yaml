# @package _global_
# The one-component action from which simulations of critical dynamics start, at its critical point:
# S = sum_x [(d Phi)^2 / 2 + mass2 Phi^2 / 2 + Phi^4 - h Phi]
dim: 3
mass2: critical
quartic: 1.0
half: true
units: mass

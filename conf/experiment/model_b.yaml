# @package _global_
# The ensemble from which simulations of Models B and H start: the action of model_a at its critical
# point, S = sum_x [(d Phi)^2 / 2 + mass2 Phi^2 / 2 + Phi^4], with the sum of Phi held at 0.
dim: 3
mass2: critical
quartic: 1.0
half: true
units: mass
magnetization: 0.0

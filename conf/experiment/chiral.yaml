# @package _global_
# The O(4) action of Model G, the chiral transition of QCD, at its critical point:
# S = sum_x [(d Phi)^2 / 2 + mass2 Phi.Phi / 2 + (Phi.Phi)^2 - h Phi^0]
dim: 3
components: 4
mass2: -4.811
quartic: 1.0
half: true
units: mass

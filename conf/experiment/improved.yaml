# @package _global_
# The Symanzik-improved action at its critical point, which the shipped model improved-2d serves.
hop2: -0.0625
kappa: critical

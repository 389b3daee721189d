# @package _global_
# The Symanzik-improved action at its critical point, whose ladder and model are shipped.
hop2: -0.0625
kappa: critical

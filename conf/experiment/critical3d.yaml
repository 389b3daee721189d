# @package _global_
# The critical three-dimensional theory whose ladder and model are shipped.
dim: 3
lam: 1.1
kappa: 0.1875483

# @package _global_
# The critical three-dimensional theory that the shipped model joint-3d was trained for.
dim: 3
lam: 1.1
kappa: 0.1875483

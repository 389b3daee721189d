# @package _global_
# The XY class: two components at the critical point, with the lam at which the leading corrections
# to scaling nearly vanish.
dim: 3
components: 2
lam: 2.1
kappa: 0.2545752

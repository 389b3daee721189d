# @package _global_
# The Heisenberg class: three components at the critical point, with the lam at which the leading
# corrections to scaling nearly vanish.
dim: 3
components: 3
lam: 4.5
kappa: 0.343119

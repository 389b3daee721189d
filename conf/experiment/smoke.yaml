# @package _global_
# Any stage in seconds, to try an installation. Too small for physics.
L: 32
n: 256
block_sites: 32768
cascade:
  root_L: 16
  sweeps: 16
matching:
  n: 500
train:
  steps: 100
  roots: 128

# @package _global_
# The paper's algorithm: its kernel, a flow for the detail fields alone, and its sweep count.
kernel: paper
cascade:
  root_L: 16
  sweeps: 240

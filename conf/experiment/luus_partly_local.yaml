# @package _global_
# The paper's recipe: 500 of its 1115 scenarios with two optima get the local one.
defaults:
  - override /case: luus_cstr
  - override /method: dcv

case:
  optima: local
  local_share: 0.45

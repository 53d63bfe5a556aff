# @package _global_
# The settings in the paper's text, which are not those behind its published costs.
defaults:
  - override /case: cstr
  - override /method: dcv

case:
  sample_time: 3.0
  x1_bounds: [0.0632, 0.4632]
  x2_bounds: [0.4519, 0.8519]

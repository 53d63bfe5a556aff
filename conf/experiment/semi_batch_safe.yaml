# @package _global_
# Least batch time with a calibrated back-off, on 200 new scenarios.
defaults:
  - override /case: semi_batch
  - override /method: dcv

method:
  backoff: auto
evaluation:
  scenarios: 200

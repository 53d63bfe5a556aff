# The method's own loss.
_target_: auto

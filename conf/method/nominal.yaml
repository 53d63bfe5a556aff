# `make settings` writes this file from the settings' dataclasses. Edit those.
_target_: dcv.methods.Nominal

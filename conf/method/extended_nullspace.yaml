defaults: [nullspace, _self_]

_target_: dcv.methods.ExtendedNullspace
name: extended_nullspace

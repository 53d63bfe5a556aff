defaults: [gsoc, _self_]

_target_: dcv.methods.Lgsoc
name: lgsoc

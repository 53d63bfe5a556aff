defaults: [gdsoc, _self_]

_target_: dcv.methods.Ldsoc
name: ldsoc

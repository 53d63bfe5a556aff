defaults: [nullspace, _self_]

name: extended_nullspace

defaults: [gdsoc, _self_]

name: ldsoc

defaults: [gsoc, _self_]

name: lgsoc

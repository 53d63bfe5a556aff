defaults: [gdsoc, _self_]

name: gdsoc_shortcut

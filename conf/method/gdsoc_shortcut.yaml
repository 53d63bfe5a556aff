defaults: [gdsoc, _self_]

_target_: dcv.methods.GdsocShortcut
name: gdsoc_shortcut

_target_: dcv.methods.Gdsoc
name: gdsoc
measurements: auto   # all, or a subset by name
fix: null            # {entry: value}, such as {cB: 0}
tie: null            # groups of entries that are equal, such as [[cA, cB]]
structure: 3         # 1 (full history), 2 (time-varying) or 3 (constant)
memory: 4.0          # the most GB that the design may take

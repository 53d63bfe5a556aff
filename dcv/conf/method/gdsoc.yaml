name: gdsoc
measurements: null  # a subset, by name
fix: null           # {entry: value}, such as {cB: 0}
tie: null           # groups of entries that are equal, such as [[cA, cB]]
structure: null     # 1 (full history), 2 (time-varying) or 3 (constant)
memory: null        # the most GB that the design may take

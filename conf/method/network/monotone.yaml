_target_: dcv.networks.Monotone
width: ${..width}
depth: ${..depth}
activation: ${..activation}
units: 4  # that bend c in u

_target_: dcv.networks.GRU
width: ${..width}
depth: ${..depth}
activation: ${..activation}
hidden: 4  # states of the GRU

_target_: dcv.networks.MLP
width: ${..width}
depth: ${..depth}
activation: ${..activation}

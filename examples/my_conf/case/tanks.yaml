_target_: tanks.tanks
model: overflow

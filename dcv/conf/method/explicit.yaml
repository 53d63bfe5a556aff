name: explicit
measurements: null   # a subset, by name
window: null         # samples in the observation
clock: null          # whether the step number is observed
width: null
depth: null
activation: null     # relu, tanh or softplus
optimizer: null      # lm or adam
learning_rate: null  # adam only
batch_size: null     # adam only
attempts: null       # from new random weights; the best on validation data is kept
examples: null       # the most optimal samples to train on
perturbed: null      # number of perturbed states to solve again from
rounds: null         # of closed-loop data
visits: null         # states solved again from, in each round
backoff: null        # {constraint: margin} or auto

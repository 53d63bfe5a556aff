_target_: my_reactor.reactor
purity: 0.65  # becomes case.purity on the command line

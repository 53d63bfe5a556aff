# Every run writes its training curves to curves/ in its folder, whatever other logger it has.
_target_: lightning.pytorch.loggers.CSVLogger

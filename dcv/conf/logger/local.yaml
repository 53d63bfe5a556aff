name: local  # training curves go to curves/ in the run folder

# Workers that run as Grid Engine jobs. The keys are the same as for cluster=slurm.
defaults:
  - slurm
  - _self_
scheduler: sge

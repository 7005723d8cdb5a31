# Workers that run as PBS jobs. The keys are the same as for cluster=slurm.
defaults:
  - slurm
  - _self_
scheduler: pbs

# Workers that run as LSF jobs. The keys are the same as for cluster=slurm.
defaults:
  - slurm
  - _self_
scheduler: lsf

# LSF jobs, with the keys of slurm.yaml.
defaults:
  - slurm
  - _self_
scheduler: lsf

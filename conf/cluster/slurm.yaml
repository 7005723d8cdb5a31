# One-core SLURM jobs, replaced as they end.
_target_: drapsweep.pipeline.config.clusters.Queue
scheduler: slurm
jobs: 8
queue: null
account: null
walltime: "01:00:00"
memory: 1GB
prologue: []
directives: []
python: null
interface: null
host: null
dashboard: null

# One-core SLURM jobs, replaced as they end.
_target_: drapsweep.pipeline.config.clusters.Queue
scheduler: slurm
jobs: 8
queue: null
account: null
walltime: "01:00:00"
memory: 1GB # for each job
prologue: [] # shell lines to run first, such as "module load python"
directives: [] # more options for the scheduler, such as "--qos=low"
python: null # the workers' interpreter; null is this one
interface: null # the network that jobs reach this machine on, such as ib0; null is loopback
host: null # or this machine's address on that network
dashboard: null

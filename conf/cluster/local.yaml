# Worker processes on this machine.
_target_: drapsweep.pipeline.config.clusters.Local
workers: null
dashboard: null

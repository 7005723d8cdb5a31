# Worker processes on this machine.
_target_: drapsweep.pipeline.config.clusters.Local
workers: null # one for each core that this process may use
dashboard: null # an address such as 127.0.0.1:8787; needs the dashboard extra

"""The Dask scheduler and its workers, on this machine or in a batch queue. See docs/how-to/cluster.md.

The driver is the process that runs the scheduler, sends tasks and writes the store. Read the modules in this order:

- `pools` is the entry point, and `checks` refuses bad settings before anything starts.
- `servers` runs Dask's scheduler and workers, with the help of `dask_internals`, `network` and `tls`.
- `processes` keeps workers running on one machine.
- `jobs` keeps worker jobs in a batch queue. Each job runs `in_job`, and gets its TLS key through `key_delivery`.
- `job_scripts` and `directives` write the job scripts, `batch_systems` submits them, and `job_registry` records them.
- `driver_chain` runs the driver itself as a series of jobs, and `detached` shows such a study to other commands.
"""

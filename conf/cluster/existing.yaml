# A Dask scheduler that is already running. Dask's own TLS configuration applies too.
_target_: drapsweep.pipeline.config.clusters.Existing
address: null
scheduler_file: null
tls_ca_file: null
tls_cert: null
tls_key: null

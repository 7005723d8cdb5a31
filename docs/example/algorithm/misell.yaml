_target_: my_algorithms.misell

_target_: my_algorithms.rrr

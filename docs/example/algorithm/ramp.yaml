_target_: my_algorithms.ramp
end: 0.2
relaxation_range: [0, 1]

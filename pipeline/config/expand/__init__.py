"""The fourth stage of reading a config, which builds a `Sweep` from the resolved assignments.

Start with `assemble`, which calls most of the other modules. `selected_choices` finds the choices that accept a key,
`per_choice` handles values that differ between choices, and `mapping_parameters` handles values that are mappings.
`points`, `intervals` and `one_at_a_time` build the dimension `point`, `units` finds the unit of each key, and
`exclusions` reads the key `exclude`. `joining` comes last, and joins the sweeps of swept presets into one.
"""

"""The first stage of reading a config, which parses arguments and YAML files into assignments of values to keys.

Start with `arguments`, which classifies a command's arguments. `assignments` defines the result of this stage.
`overrides` builds assignments from `key=value` arguments, and `yaml_files` builds them from files. `expressions` and
`spacing` parse values such as `range(0,1,0.1)`, `quantities` parses `520nm`, `coercion` converts a value to its key's
type, and `formatting` shows a value in a message. `catalogue` lists the groups, choices and keys that exist,
`python_arguments` turns the input of a Python caller into arguments, and `config_log` has the logger.
"""

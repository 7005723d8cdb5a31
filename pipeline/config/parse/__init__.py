"""The first stage of a config: arguments and YAML files become assignments of values to keys.

Start with `arguments`.
"""

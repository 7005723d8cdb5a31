"""The parts of an archive, which is one zip with a study's results and all that is needed to repeat the study.

`api/archive.py` puts them together. `user_files` finds the user's code and data, and `choice_files` and `study_files`
write the configs that lead to them. `environment` gives the versions and the CPU, `readme` the instructions, and
`zip_file` writes the zip. Nothing here runs the user's code.
"""

"""The source of users' code: the copy that a store keeps of it, and whether an edit to it can change a result.

Start reading at `saved_code`. `local_modules` finds the user's files, and `effective_code` reduces them to the part
that can affect a result. For a function that was given as a Python object, `definitions` finds its text, and `export`
writes modules that build the function again.
"""

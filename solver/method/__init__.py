"""A method, which is the whole recipe by which a stack of images is solved:

    images → preprocess → start → stage → stage → … → estimate

Everything after the preprocessor is repeated `restarts` times. One meter counts the transforms of all the parts.

Read the modules in this order:

1. `definition` holds the `Method`, which lists the parts and shares the iterations or the budget among the stages.
2. `preparation` calls the preprocessor and the start. The built-in ones are in `preprocessors` and `starts`.
3. `stages` runs the stages one after another, and keeps their steps for a method that begins alike.
4. `fits` is maximum likelihood as a stage, and `auto` chooses its stages as it goes.

docs/methods/pipelines.md describes methods for users.
"""

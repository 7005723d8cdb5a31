"""The error for a study whose input was valid, but which could not continue."""


class StudyError(RuntimeError):
    """An error that stopped a valid study.

    The runs that had finished are saved. The message says what stopped the study and what to do.
    """

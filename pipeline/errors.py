"""The error for a study that was sound but could not go on."""


class StudyError(RuntimeError):
    """What was finished is saved. The message says what stopped the study and what to do."""

"""The one exception that stands for a user's mistake rather than ours."""


class InputError(ValueError):
    """A file, row, option or setting cannot be used. The message is one line that names the cause and the place."""

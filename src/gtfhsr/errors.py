"""What the library raises and warns with."""


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class MissingExtraError(ImportError):
    """An optional package is not installed. The message gives the install command."""


class FusionWarning(UserWarning):
    """Doubtful input. There is a result, but it deserves a look."""

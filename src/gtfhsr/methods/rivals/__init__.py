"""Other people's methods, as they were published. `--help` reads this table, so nothing is imported here."""

RIVALS: dict[str, str] = {}  # each name's "module:subclass of Method"

"""The day on which an image was taken, as providers put it first into their files' names."""

import datetime
import re
from contextlib import suppress

# Each with its format for strptime: HLS counts the days of the year, and AVIRIS Classic leaves out the century.
_DATES = {
    r"\.(20\d{5})T\d{6}": "%Y%j",
    r"^f(\d{6})t\d\dp": "%y%m%d",
    r"(?:^AV[35]|(?<!\d))((?:19|20)\d\d-?\d\d-?\d\d)(?:\d{6})?(?!\d)": "%Y%m%d",
}


def find_date(text: str) -> tuple[datetime.date, ...]:
    """Give the first date in a file's name or a tag, or none. The folders before a name do not count."""
    name = re.split(r"[/\\]", text.partition(" in ")[0])[-1]  # a member of an archive is "NAME in ARCHIVE"
    for pattern, form in _DATES.items():
        for digits in re.findall(pattern, name):
            with suppress(ValueError):
                return (datetime.datetime.strptime(digits.replace("-", ""), form).date(),)
    return ()

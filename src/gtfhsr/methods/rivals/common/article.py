"""A journal article, in words and in BibTeX."""

from dataclasses import dataclass

TGRS = "IEEE Transactions on Geoscience and Remote Sensing"
TIP = "IEEE Transactions on Image Processing"

_ACCENTS = str.maketrans({"õ": r"{\~o}", "é": r"{\'e}"})


@dataclass(frozen=True)
class Article:
    authors: str  # as BibTeX lists them: "Family, Given and Family, Given"
    title: str
    journal: str
    year: int
    volume: int
    number: int | None = None
    pages: str | None = None

    def __str__(self) -> str:
        families = ", ".join(author.partition(",")[0] for author in self.authors.split(" and "))
        issue = f"({self.number})" if self.number else ""
        return f'{families}, "{self.title}", {self.journal} {self.volume}{issue}, {self.year}'

    @property
    def bibtex(self) -> str:
        key = "".join(filter(str.isalpha, self.authors.partition(",")[0].translate(_ACCENTS))).lower()
        fields = {
            "author": self.authors.translate(_ACCENTS),
            "title": f"{{{self.title}}}",
            "journal": self.journal,
            "year": self.year,
            "volume": self.volume,
            "number": self.number,
            "pages": self.pages,
        }
        lines = [f"  {name} = {{{value}}}," for name, value in fields.items() if value]
        return "\n".join([f"@article{{{key}{self.year},", *lines, "}"])

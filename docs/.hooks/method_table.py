"""A hook of MkDocs that puts the registry's methods in place of `<!-- methods -->`."""

from gtfhsr.methods import method_class, method_names

_NEEDS = {"psf": "PSF", "srf": "SRF", "separable": "a separable blur", "whole_image": "the whole image"}


def on_page_markdown(markdown: str, **_: object) -> str:
    rows = ["| `method` | Name | Settings | Needs | Source |", "|---|---|---|---|---|"]
    for name in method_names():
        method = method_class(name)()
        needs = ", ".join(words for need, words in _NEEDS.items() if getattr(method.needs, need))
        rows.append(f"| `{name}` | {method.title} | `{method.Settings.__name__}` | {needs} | {method.citation} |")
    return markdown.replace("<!-- methods -->", "\n".join(rows))

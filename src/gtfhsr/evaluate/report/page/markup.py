"""The page's HTML. Text is escaped as it enters, by `tag` or as an attribute."""

import base64
import hashlib
import html
from collections.abc import Iterable, Sequence

_SCRIPT = """
for (const input of document.querySelectorAll(".slider input")) {
  const move = () => input.parentNode.style.setProperty("--at", input.value + "%");
  input.addEventListener("input", move);
  move();
}
"""
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 1100px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h2 { margin-top: 1.6em; border-bottom: 1px solid #ccc }
figure { margin: 1em 0 }
img { max-width: 100% }
figcaption { margin-top: 0.3em }
figcaption, footer { color: #555; font-size: 0.9em }
footer { margin-top: 3em }
table { border-collapse: collapse; margin: 1em 0; display: block; overflow-x: auto }
th, td { text-align: left; vertical-align: top; padding: 0.15em 1.5em 0.15em 0; border-bottom: 1px solid #eee }
td { overflow-wrap: anywhere; min-width: 4em }
summary { cursor: pointer }
summary h2 { display: inline; border: 0 }
details { margin: 1em 0 }
.good, .doubtful { border-left: 5px solid; padding: 0.6em 1em; margin: 1em 0 }
.good { background: #e8f4ec; border-color: #2e7d4f }
.doubtful { background: #fff4d6; border-color: #d98e00 }
.doubtful h2 { margin: 0; border: 0; font-size: 1.1em }
.doubtful ul, .doubtful p, .good p { margin: 0.3em 0 }
.beside { display: flex; flex-wrap: wrap; gap: 0 1em }
.beside figure { flex: 1 1 300px; min-width: 0 }
.picture, .slider { display: block; width: min(100%, max(80vh * var(--aspect), 8em)); image-rendering: pixelated }
.slider { position: relative; --at: 50% }
.slider img { display: block; width: 100% }
.slider img + img { position: absolute; top: 0; clip-path: inset(0 calc(100% - var(--at)) 0 0) }
.slider input { position: absolute; inset: 0; width: 100%; height: 100%; margin: 0; opacity: 0; cursor: ew-resize }
.slider::after { content: ""; position: absolute; inset: 0 auto 0 var(--at); border-left: 2px solid #fff;
  margin-left: -1px; box-shadow: 0 0 3px #000; pointer-events: none }
.slider:focus-within { outline: 2px solid #1f77b4 }
.slider span { position: absolute; top: 0.3em; left: 0.3em; padding: 0 0.4em; color: #fff; background: #000a }
.slider span + span { left: auto; right: 0.3em }
"""


def document(title: str, parts: Iterable[str]) -> str:
    """The browser is told to load nothing from elsewhere, and to run no script but the slider's."""
    digest = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    head = [
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        tag("title", title),
        f"<style>{_STYLE}</style>",
    ]
    return "\n".join([*head, *parts, f"<script>{_SCRIPT}</script>", "</html>\n"])


def tag(name: str, text: str) -> str:
    return f"<{name}>{_escaped(text)}</{name}>"


def box(kind: str, *parts: str) -> str:
    return f'<div class="{kind}">{"".join(parts)}</div>'


def folded(summary: str, *parts: str) -> str:
    return f"<details><summary>{summary}</summary>{''.join(parts)}</details>"


def table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    lines = ["".join(tag("th", cell) for cell in header)] if header else []
    lines += [tag("th", first) + "".join(tag("td", cell) for cell in rest) for first, *rest in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def figure(png: bytes, caption: str) -> str:
    return f"<figure>{_image(png, caption.partition('. ')[0])}{tag('figcaption', caption)}</figure>"


def picture(png: bytes, name: str, aspect: float, caption: str) -> str:
    """An image without axes, whose pixels stay square and sharp. `aspect` is its width over its height."""
    image = _image(png, name, f' class="picture" style="--aspect: {aspect:.4f}"')
    return f"<figure>{image}{tag('figcaption', caption)}</figure>"


def slider(left: tuple[bytes, str], right: tuple[bytes, str], aspect: float, caption: str) -> str:
    """Two named pictures of one ground, one over the other. Without scripts each keeps its half."""
    labels = tag("span", left[1]) + tag("span", right[1])
    control = '<input type="range" value="50" step="0.5" aria-label="Where the two pictures meet">'
    pictures = (
        f'<div class="slider" style="--aspect: {aspect:.4f}">{_image(*right)}{_image(*left)}{labels}{control}</div>'
    )
    return f"<figure>{pictures}{tag('figcaption', caption)}</figure>"


def _image(png: bytes, description: str, attributes: str = "") -> str:
    return (
        f'<img src="data:image/png;base64,{base64.b64encode(png).decode()}" alt="{_escaped(description)}"{attributes}>'
    )


def _escaped(text: str) -> str:
    """The bytes of a file's name that are not UTF-8 become question marks."""
    return html.escape(text.encode(errors="replace").decode())

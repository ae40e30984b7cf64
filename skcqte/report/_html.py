"""The parts of a page. Every text passes through `tag`, which escapes it."""

import base64
import html
import io
import os
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any

from skcqte._optional import require
from skcqte._output import write_whole


def block(name: str, parts: Iterable[str], kind: str = "") -> str:
    """Wrap parts that are HTML already."""
    style = f' class="{kind}"' if kind else ""
    return f"<{name}{style}>{''.join(parts)}</{name}>"


def tag(name: str, text: Any, kind: str = "") -> str:
    """Wrap text."""
    return block(name, [html.escape(str(text))], kind)


def fold(title: str, parts: Iterable[str]) -> str:
    """Return a section that is closed on a screen, and open on paper."""
    return block("details", [tag("summary", title), *parts])


def warning_list(notes: Sequence[str]) -> str:
    """Return the section of all warnings, if there are any."""
    items = block("ul", (tag("li", note) for note in notes), "warnings")
    return fold(f"All warnings and notes ({len(notes)})", [items]) if notes else ""


def table(header: Iterable[Any], rows: Iterable[Iterable[Any]], kind: str) -> str:
    """Return a table that scrolls sideways where it must."""
    lines = [
        [tag("th", cell) for cell in header],
        *([tag("td", cell) for cell in row] for row in rows),
    ]
    body = "".join(f"<tr>{''.join(line)}</tr>\n" for line in lines if line)
    return f'<div class="scroll"><table class="{kind}">\n{body}</table></div>'


def figures(
    caption: str, drawers: Iterable[Any], size: tuple[float, float] = (4.0, 3.6)
) -> str:
    """Draw each panel as an image of its own, so that a narrow screen stacks them."""
    images = []
    for draw in drawers:
        figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
        ax = draw(ax=figure.subplots()).ax_
        figure.savefig(
            picture := io.BytesIO(),
            format="png",
            dpi=150,
            bbox_inches="tight",
            metadata={"Software": None},
        )
        data = base64.b64encode(picture.getvalue()).decode()
        alt = html.escape(ax.get_title())
        images.append(f'<img alt="{alt}" src="data:image/png;base64,{data}">')
    panels = f'<div class="panels">{"".join(images)}</div>'
    return f"<figure>{panels}{tag('figcaption', caption)}</figure>"


def finish(title: str, body: Iterable[str], path: str | os.PathLike[str] | None) -> str:
    """Return the whole page, and write it if there is a path."""
    style = (resources.files(__package__) / "style.css").read_text(encoding="utf-8")
    page = "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; '
            "img-src data:; style-src 'unsafe-inline'\">",
            f"{tag('title', title)}\n<style>\n{style}</style>\n</head>\n<body>",
            *body,
            "</body>\n</html>\n",
        ]
    )
    if path is not None:
        write_whole(path, page)
    return page

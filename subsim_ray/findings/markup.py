"""Building HTML in which text stays text: whatever is not `Html` already gets escaped."""

import html
from collections.abc import Iterable, Mapping, Sequence

_VOID = {"img", "link", "meta"}


class Html(str):
    """Text that is markup."""


def join(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(part) for part in parts))


def tag(element: str, /, *children: str, **attributes: str) -> Html:
    """An element. In an attribute's name, `class_` stands for class and `a_b` for a-b."""
    stated = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{html.escape(value)}"'
        for name, value in attributes.items()
    )
    rest = "" if element in _VOID else f"{join(children)}</{element}>"
    return Html(f"<{element}{stated}>{rest}")


def table(cells: Sequence[Sequence[str]]) -> Html:
    """A table whose first row and first column are headings."""
    head = tag("tr", *(tag("th", cell, scope="col") for cell in cells[0]))
    rows = [
        tag("tr", tag("th", tag("div", label), scope="row"), *(tag("td", cell) for cell in rest))
        for label, *rest in cells[1:]
    ]
    return tag("table", tag("thead", head), tag("tbody", *rows))


def definitions(facts: Mapping[str, str], style: str = "facts") -> Html:
    items = (tag("div", tag("dt", label), tag("dd", text)) for label, text in facts.items())
    return tag("dl", *items, class_=style)


def notebook(
    cells: Sequence[Sequence[str]],
    facts: Mapping[str, str],
    warnings: Sequence[str],
    notes: Sequence[str],
    advice: Sequence[str],
) -> Html:
    """A table, its facts and its notes, in the notebook's own colours and type."""
    lines = [tag("div", tag("b", f"{label}: "), text) for label, text in facts.items()]
    said = [note("Warning: ", text, "#d9650d") for text in warnings]
    said += [note("Note: ", text, "#8a939e") for text in notes]
    said += [note("Next: ", text, "#3f83c4") for text in advice]
    shown = tag("div", table(cells), style="overflow-x:auto") if len(cells) > 1 else ""
    return tag("div", shown, *lines, *said)


def note(label: str, text: str, colour: str) -> Html:
    style = f"border-left:4px solid {colour};padding:.1em .7em;margin:.6em 0;max-width:50em"
    return tag("div", tag("b", label), text, style=style)

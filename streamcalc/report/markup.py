"""The one place where text becomes markup."""

from collections.abc import Iterable
from dataclasses import dataclass
from html import escape


@dataclass(frozen=True, slots=True)
class Html:
    """Markup that a builder made. Never wrap a user's text in it."""

    markup: str


Content = Html | str


def tag(name: str, /, *children: Content, **attributes: object) -> Html:
    """An element. `class_` gives `class`, `aria_label` gives `aria-label`, and empty values are left out."""
    opening = name
    for key, value in attributes.items():
        if value is not None and value != "":
            opening += f' {key.rstrip("_").replace("_", "-")}="{_escape(str(value))}"'
    return Html(f"<{opening}>{_markup(children)}</{name}>")


def join(children: Iterable[Content]) -> Html:
    return Html(_markup(children))


def _markup(children: Iterable[Content]) -> str:
    return "".join([child.markup if isinstance(child, Html) else _escape(child) for child in children])


def _escape(text: str) -> str:
    # Rejected input may hold lone surrogates, which no file can.
    return escape(text if text.isascii() else text.encode(errors="replace").decode())

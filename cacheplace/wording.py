"""How values, places and counts are written in messages."""

import json

LONGEST_QUOTE = 80


def quoted(value: object) -> str:
    """A user's value as one short, printable line."""
    if isinstance(value, dict):
        return "a mapping"
    if isinstance(value, list):
        return "a list"
    text = json.dumps(value, ensure_ascii=False, default=repr)
    if not text.isprintable():
        text = json.dumps(value, default=repr)
    return text if len(text) <= LONGEST_QUOTE else text[: LONGEST_QUOTE - 1] + "…"


def place(field: str, *keys: str | int) -> str:
    """A place in a document, such as `demand["ams"]["app.js"]`."""
    return field + "".join(f"[{quoted(key)}]" for key in keys)


def figure(number: float) -> str:
    """A number with all the digits that tell it from its neighbours."""
    return f"{number:,.0f}" if number % 1 == 0 and number < 1e18 else f"{number:,.15g}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")

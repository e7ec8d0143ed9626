"""How values, places and counts are written in messages."""

import json

# A longer value is truncated, so that it cannot drown the rest of the message.
MAX_QUOTE_LENGTH = 80
# Whole numbers from here up are too long to read without an exponent.
MIN_WITH_EXPONENT = 1e18


def quoted(value: object) -> str:
    """Return a user's value as one short, printable line."""
    if isinstance(value, dict):
        return "a mapping"
    if isinstance(value, list):
        return "a list"
    text = json.dumps(value, ensure_ascii=False, default=repr)
    if not text.isprintable():
        text = json.dumps(value, default=repr)
    return text if len(text) <= MAX_QUOTE_LENGTH else text[: MAX_QUOTE_LENGTH - 1] + "…"


def place(field: str, *keys: str | int) -> str:
    """Return the name of a place in a document, such as `demand["ams"]["app.js"]`."""
    return field + "".join(f"[{quoted(key)}]" for key in keys)


def figure(number: float) -> str:
    """Return a number with thousands separators, and enough digits to tell it from a close one."""
    return f"{number:,.0f}" if number % 1 == 0 and number < MIN_WITH_EXPONENT else f"{number:,.15g}"


def counted(number: int, noun: str) -> str:
    """Return a count with its noun, such as "1 cache" or "2 caches"."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")

"""The span of time that `since` and `until` select."""

from datetime import date

Time = str | float | date

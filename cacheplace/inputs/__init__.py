"""The way in: JSON or arrays → a valid instance → a screened `Problem`, or faults that say what is wrong."""

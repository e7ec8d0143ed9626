"""Spreadsheets and other tables: bytes → rows → a header and its columns → ids and numbers → `Instance`."""

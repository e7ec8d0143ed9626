"""Makes an `Instance` from spreadsheets and other tables.

`formats` reads a file's rows, and `headers` finds the header and the role of each column. `lists` and `pairs`
read the ids and numbers, and `assembly` checks the tables against each other and builds the instance. A trace
is read in chunks, through `streaming`.
"""

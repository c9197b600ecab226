"""The user's own SQL: an expression in place of a column, and a query in place of the files."""

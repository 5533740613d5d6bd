"""The report of a result or a check: its verdict, tables, figures and HTML page."""

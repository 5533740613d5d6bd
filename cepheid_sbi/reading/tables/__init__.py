"""From a file in any format, a Table or a DataFrame to raw tables: columns with names, units and cells."""

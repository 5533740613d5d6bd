"""Published numbers: the paper's tables, and the SH0ES ladder."""

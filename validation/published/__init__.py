"""Published results: the tables of Stiskalek et al. (2026), and the SH0ES ladder."""

"""The published SH0ES data: downloads, catalogues and reference values."""

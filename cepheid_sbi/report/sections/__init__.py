"""The sections of the report page for each kind of output."""

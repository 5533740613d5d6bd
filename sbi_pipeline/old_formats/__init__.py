"""How the networks of earlier releases read a catalogue. Nothing here may change: their weights depend on it."""

from sbi_pipeline.old_formats.format_1 import Format1Summariser
from sbi_pipeline.simulations import Summariser

SUMMARISERS: dict[int, type[Summariser]] = {own.format: own for own in (Format1Summariser, Summariser)}

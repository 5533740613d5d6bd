"""Networks of format 1, as far as they differ from those of format 2."""

from sbi_pipeline.compression.whitening import Whitening
from sbi_pipeline.simulations import Summariser
from simulator.model.description import Model
from simulator.physics import Array


class _Whitening(Whitening):
    @staticmethod
    def variance_changes(sides: Array, middle: Array) -> Array:
        """It leaves out that a variance rises more on one side than it falls on the other."""
        changes = sides**2 - middle**2
        return changes - changes.mean(axis=0)


class Format1Summariser(Summariser):
    format = 1
    whitening = _Whitening
    splits_topics = False

    @staticmethod
    def as_seen(model: Model) -> Model:
        return model

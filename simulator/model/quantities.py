"""The quantities that a survey can cut on, and what a cut on each means for the likelihoods."""

from typing import Literal, NamedTuple


class Cuttable(NamedTuple):
    """`kind` says what the quantity is worked out from: a star's photometry, its parallax, or its true distance."""

    unit: str
    kind: Literal["photometry", "parallax", "distance"]
    is_column: bool = False  # of the catalogue
    in_forward_likelihood: bool = False
    needs: tuple[str, ...] = ()  # tables of the model file


CUTTABLE = {
    "mW": Cuttable("mag", "photometry", is_column=True, in_forward_likelihood=True),
    "parallax": Cuttable("mas", "parallax", is_column=True, in_forward_likelihood=True),
    "logP": Cuttable("dex", "photometry", is_column=True, in_forward_likelihood=True),
    "extinction": Cuttable("mag", "distance", in_forward_likelihood=True, needs=("dust",)),
    "V": Cuttable("mag", "distance", needs=("colour", "dust")),
    "photometric_parallax": Cuttable("mas", "photometry", needs=("fiducial_relation",)),
    "fractional_parallax_error": Cuttable("", "parallax"),
}


class Gate(NamedTuple):
    """A cut, passed with probability Φ(sign (quantity − at) / width). `at` and `width` name values."""

    quantity: str
    sign: int
    at: str
    width: str

    @property
    def on(self) -> Cuttable:
        return CUTTABLE[self.quantity]

"""The quantities that a survey can cut on, and what a cut on each means for the likelihoods."""

from typing import Literal, NamedTuple


class SelectionVariable(NamedTuple):
    """`kind` says what the quantity is worked out from: a star's photometry, its parallax, or its true distance."""

    unit: str
    kind: Literal["photometry", "parallax", "distance"]
    is_column: bool = False  # of the catalogue
    in_forward_likelihood: bool = False
    needs: tuple[str, ...] = ()  # tables of the model file


SELECTION_VARIABLES = {
    "mW": SelectionVariable("mag", "photometry", is_column=True, in_forward_likelihood=True),
    "parallax": SelectionVariable("mas", "parallax", is_column=True, in_forward_likelihood=True),
    "logP": SelectionVariable("dex", "photometry", is_column=True, in_forward_likelihood=True),
    "extinction": SelectionVariable("mag", "distance", in_forward_likelihood=True, needs=("dust",)),
    "V": SelectionVariable("mag", "distance", needs=("colour", "dust")),
    "photometric_parallax": SelectionVariable("mas", "photometry", needs=("fiducial_relation",)),
    "fractional_parallax_error": SelectionVariable("", "parallax"),
}


class Cut(NamedTuple):
    """A cut, passed with probability Φ(sign (quantity − at) / width). `at` and `width` name values."""

    quantity: str
    sign: int
    at: str
    width: str

    @property
    def on(self) -> SelectionVariable:
        return SELECTION_VARIABLES[self.quantity]

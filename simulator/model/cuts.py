"""The selection variables that a survey can cut on, and how the likelihoods treat a cut on each."""

from typing import Literal, NamedTuple


class SelectionVariable(NamedTuple):
    """A quantity that can be cut on. `kind` says if it derives from photometry, the parallax or the true distance."""

    unit: str
    kind: Literal["photometry", "parallax", "distance"]
    is_column: bool = False  # whether it is a column of the catalogue
    in_forward_likelihood: bool = False
    needs: tuple[str, ...] = ()  # the model-file tables that it requires


SELECTION_VARIABLES = {
    "mW": SelectionVariable("mag", "photometry", is_column=True, in_forward_likelihood=True),
    "parallax": SelectionVariable("mas", "parallax", is_column=True, in_forward_likelihood=True),
    "logP": SelectionVariable("dex", "photometry", is_column=True, in_forward_likelihood=True),
    "extinction": SelectionVariable("mag", "distance", in_forward_likelihood=True, needs=("dust",)),
    "V": SelectionVariable("mag", "distance", needs=("colour", "dust")),
    "photometric_parallax": SelectionVariable("mas", "photometry", needs=("fiducial_relation",)),
    "fractional_parallax_error": SelectionVariable("", "parallax"),
}
PARALLAX_VARIABLES = {key for key, variable in SELECTION_VARIABLES.items() if variable.kind == "parallax"}
LATENT_VARIABLES = {"distance", *(key for key, variable in SELECTION_VARIABLES.items() if variable.kind == "distance")}
# With [bands], a cut may also be on a band, as in G_max, or on a colour, as in BP-RP_min.
BAND = SelectionVariable("mag", "photometry", is_column=True, in_forward_likelihood=True)
COLOUR = SelectionVariable("mag", "photometry")


class Cut(NamedTuple):
    """A cut, passed with probability Φ(sign (quantity − at) / width). `at` and `width` are parameter names."""

    quantity: str
    sign: int
    at: str
    width: str
    bands: tuple[str, ...] = ()  # the band that the quantity is, or the two whose difference it is

    @property
    def on(self) -> SelectionVariable:
        return (BAND, COLOUR)[len(self.bands) - 1] if self.bands else SELECTION_VARIABLES[self.quantity]

"""Forecasts for a survey with rescaled parallax errors, such as those of a later Gaia release."""

from dataclasses import dataclass, replace

from simulator.design import Design, Sample
from simulator.model.description import Model
from simulator.support.errors import InputError, suggest
from simulator.support.spelling import option

_GAIA_SCALES = {"DR3": 1.0, "DR4": 0.749, "DR5": 0.527}
GAIA_SOURCE = (
    "Gaia's parallax errors scale as 1 : 0.749 : 0.527 from DR3 to DR4 and DR5, by ESA's science performance model "
    "(cosmos.esa.int/web/gaia/science-performance)."
)


def gaia_scale(release: str, present: str) -> float:
    """Return the factor on parallax errors from the `present` Gaia release, by default DR3, to another."""
    if release.upper() not in _GAIA_SCALES:
        raise InputError(f"There is no forecast for the Gaia release '{release}'. {suggest(release, _GAIA_SCALES)}")
    return _GAIA_SCALES[release.upper()] / _GAIA_SCALES[present or "DR3"]


@dataclass(frozen=True)
class ErrorScales:
    """Scale factors on the independent parallax errors and on the spatially correlated ones."""

    parallax_scale: float
    sky_scale: float

    def __post_init__(self) -> None:
        for flag, factor in (("parallax-scale", self.parallax_scale), ("sky-scale", self.sky_scale)):
            if not 1e-3 <= factor <= 1e3:
                raise InputError(f"{option(flag)} is {factor:g}. Give a factor between 0.001 and 1000.")

    @property
    def notes(self) -> list[str]:
        if self.parallax_scale == self.sky_scale == 1:
            return []
        sky = "unchanged" if self.sky_scale == 1 else f"{self.sky_scale:g} times"
        factor = f"{self.parallax_scale:.3g} times as large"
        return [f"A forecast, with parallax errors {factor}, and any pattern on the sky {sky}."]

    def model_for_fit(self, model: Model) -> Model:
        """Return the model with its sky errors rescaled, or unchanged if it has none."""
        if self.sky_scale == 1 or not model.sky_errors:
            return model
        return model.replace({"sky_errors": {"scale": self.sky_scale * (model.sky_errors.scale or 1)}})

    def model(self, model: Model) -> Model:
        """Return the model with its sky errors rescaled. A `sky_scale` other than 1 requires [sky_errors]."""
        if self.sky_scale != 1 and not model.sky_errors:
            raise InputError(f"The model has no [sky_errors] to scale. Add that, or leave out {option('sky-scale')}")
        return self.model_for_fit(model)

    def design(self, design: Design) -> Design:
        """Return the design with its parallax errors rescaled."""
        return design if self.parallax_scale == 1 else {name: self._scaled(sample) for name, sample in design.items()}

    def _scaled(self, sample: Sample) -> Sample:
        if "parallax_err" not in sample.errors:
            return sample
        errors = {**sample.errors, "parallax_err": self.parallax_scale * sample.errors["parallax_err"]}
        template = sample.template
        if template is not None:
            template = template | {"parallax_err": self.parallax_scale * template["parallax_err"]}
        return replace(sample, errors=errors, template=template)

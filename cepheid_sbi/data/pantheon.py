"""Conventions of the Pantheon+ supernova table: its supernova names and its error terms."""

import re
from collections.abc import Mapping

import numpy as np

from simulator.support.coded_text import Code, CodedText

SOURCE = "Scolnic et al. 2022 and Brout et al. 2022 (Pantheon+)"
MAGNITUDE = "m_b_corr"
PLOTTING_ERROR = "m_b_corr_err_DIAG"  # not the diagonal of the covariance
MEASUREMENT_ERROR = "m_b_corr_err_RAW"
INTRINSIC_VARIANCE = "biasCor_m_b_COVADD"
VELOCITY_ERROR = "m_b_corr_err_VPEC"
ERROR_TERMS = (MEASUREMENT_ERROR, INTRINSIC_VARIANCE, VELOCITY_ERROR)
WITHOUT_SYSTEMATICS = CodedText.of(
    Code.APPROXIMATE_SUPERNOVAE,
    "The supernovae's errors leave out Pantheon+'s systematic covariance, so H0 is approximate and is not for quoting. "
    "Give Pantheon+SH0ES_STAT+SYS.cov as the covariance of 'supernovae'.",
)


def without_suffix(name: str) -> str:
    """Return a Pantheon+ supernova name without the suffix _ANU or _comb."""
    return re.sub("_ANU$|_comb$", "", name)


def plain_name(name: str) -> str:
    """Return a Pantheon+ supernova name as SH0ES writes it, without a suffix or hyphens."""
    return without_suffix(name).replace("-", "")


def statistical_covariance(names: np.ndarray, terms: Mapping[str, np.ndarray], in_flow: np.ndarray) -> np.ndarray:
    """Return the light curves' covariance in mag², without systematic errors, from the columns ERROR_TERMS.

    Light curves of one supernova share the smaller of their intrinsic variances. Peculiar velocities count only in the
    Hubble flow, since a calibrator's distance does not come from its redshift.
    """
    intrinsic = terms[INTRINSIC_VARIANCE]
    shared = np.minimum.outer(intrinsic, intrinsic) * (names[:, None] == names)
    return shared + np.diag(terms[MEASUREMENT_ERROR] ** 2 + np.where(in_flow, terms[VELOCITY_ERROR] ** 2, 0))

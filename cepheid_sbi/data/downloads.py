"""Download and caching of the real sample's upstream files, which carry no licence to redistribute."""

import hashlib
import os
import sys
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from simulator.support.errors import InputError
from simulator.support.storage import cache_folder, sha256, write_atomically


class Upstream(NamedTuple):
    """The address and checksum of an upstream file."""

    url: str
    sha256: str

    @property
    def name(self) -> str:
        return self.url.rsplit("/", 1)[1]


_RAW = "https://raw.githubusercontent.com"
_RELEASE = "PantheonPlusSH0ES/DataRelease/c447f0fea703fcd0fff57de5000947b5ca81286b"
_SH0ES = f"{_RELEASE}/SH0ES_Data"
_MATRIX = "_shoes_ceph_topantheonwt6.0_112221.fits"

FILES = {
    "stars": Upstream(
        f"{_RAW}/bastian-lengen-epfl/DistanceLadder/1ccc3f02cf2c08a4e2d1dc7d30bf20694d7e89c7"
        "/data_static/Riess/Cepheids_MW_R21.csv",
        "54e0218946c8ecf03732b3e111411d6f3df3b18942d0955229d40e06cb1b54a5",
    ),
    "positions": Upstream(
        f"{_RAW}/jskowron/galactic_cepheids/e72dc56adf9eea38aa4038bc35142e144a68cf25/data/allGalCep.listID",
        "ad8e17cddf6401122972df3faec8aa5a44346d21021e6caf3323a84cb1b4c6ec",
    ),
    "y": Upstream(f"{_RAW}/{_SH0ES}/ally{_MATRIX}", "10bb034ca3fff53f6625c9fe47ebd054b37ef45d1140af1c766831cfa6871433"),
    "L": Upstream(f"{_RAW}/{_SH0ES}/alll{_MATRIX}", "9a2ce872dd20ed4fdf5005ce62a805d3eefbbb0b20b0c614013e7c0094009db8"),
    "errors": Upstream(
        f"{_RAW}/{_SH0ES}/table2.tex", "d4b9af2b5d65118f7ac44a41b7e8cd662dfd42a63b5c359ca402d8be3b4dbba4"
    ),
    "C": Upstream(
        f"https://media.githubusercontent.com/media/{_SH0ES}/allc{_MATRIX}",
        "a42778672d25df7a559bd2949b1e412b99b2e35dd9a36895f6b38828be019172",
    ),
    "supernovae": Upstream(
        f"{_RAW}/{_RELEASE}/Pantheon+_Data/4_DISTANCES_AND_COVAR/Pantheon+SH0ES.dat",
        "1cb0fc379ef066afdc2ffd1857681cc478024570d8a3eba284fb645775198cf8",
    ),
    "rows": Upstream(
        f"{_RAW}/marcushogas/Cepheid-Distance-Ladder-Data/f1de343eb57edc3f4c473f81c4bda46a89b49c2a/SH0ES2022/y_R22.txt",
        "885555027599e09b86e471ae101564f2d48abf056e57867728b34a8a1e7967ae",
    ),
}
OPTIONAL = "C"  # the full covariance: 49 MB, fetched only on request or for the whole ladder
LADDER_FILES = ("supernovae", "rows")
_RETRY_DELAYS = (0.5, 1.5, 4.0)  # seconds
_FAILURE_EXPIRY = timedelta(days=1)


class CovarianceUnavailable(InputError):
    """Raised when every required file is present but the optional full covariance is not."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"The full covariance is absent, since {reason}. Until it is in {data_folder()}, an approximate one is "
            f"used. It is {FILES[OPTIONAL].url}"
        )


def data_folder() -> Path:
    return Path(os.environ.get("CEPHEID_SBI_DATA") or cache_folder() / "data").expanduser()


def full_covariance_file() -> Path | None:
    path = data_folder() / FILES[OPTIONAL].name
    return path if path.is_file() else None


def _failure_record(file: Upstream) -> Path:
    """Return the path of the cache file that records why the download of `file` failed."""
    return cache_folder() / "failed-downloads" / hashlib.sha256(file.url.encode()).hexdigest()[:16]


def _recent_failure(file: Upstream) -> str:
    """Return why the file's download failed within the last day, or an empty string."""
    record = _failure_record(file)
    with suppress(OSError, ValueError):
        if abs(datetime.now() - datetime.fromtimestamp(record.stat().st_mtime)) < _FAILURE_EXPIRY:
            return record.read_text("utf-8")
    return ""


def try_download_covariance(*, retry: bool = False) -> str:
    """Download the full covariance if it is missing. Return why it is still absent, or an empty string.

    Without `retry`, a failed download is not repeated for a day, since every read of the ladder would wait for it.
    """
    if full_covariance_file():
        return ""
    if os.environ.get("CEPHEID_SBI_DATA"):
        return "it is not in CEPHEID_SBI_DATA"
    file = FILES[OPTIONAL]
    if not retry and (reason := _recent_failure(file)):
        return f"{reason} (within the last day; `cepheid-sbi data fetch` tries again)"
    reason = _download(file)
    with suppress(OSError):  # a read-only cache only means that the download is tried again
        if reason:
            write_atomically(_failure_record(file), reason.encode())
        else:
            _failure_record(file).unlink()
    return reason


def locate(keys: Iterable[str]) -> dict[str, Path]:
    """Return verified paths of upstream files, downloading any missing. `CEPHEID_SBI_DATA` is never written to."""
    paths = {key: data_folder() / FILES[key].name for key in keys}
    for key, path in paths.items():
        if not path.is_file():
            reason = "CEPHEID_SBI_DATA is set, so nothing is downloaded"
            if os.environ.get("CEPHEID_SBI_DATA") or (reason := _download(FILES[key])):
                missing_urls = "".join(f"\n  {FILES[k].url}" for k, p in paths.items() if not p.is_file())
                raise InputError(
                    f"The real sample's files are missing ({reason}). Put these in {path.parent}, "
                    f"or in a folder named by CEPHEID_SBI_DATA:{missing_urls}"
                )
        if sha256(path) != FILES[key].sha256:
            raise InputError(f"{path} fails its checksum. Replace it with {FILES[key].url}")
    return paths


def _download(file: Upstream) -> str:
    """Download `file`, retrying transient errors with backoff. Return the reason for failure, or an empty string."""
    import pooch

    downloader = pooch.HTTPDownloader(progressbar=sys.stderr.isatty(), timeout=(4, 30))
    try:
        data_folder().mkdir(parents=True, exist_ok=True)
    except OSError as error:
        return f"the folder {data_folder()} cannot be made: {error.strerror}"
    for pause in (*_RETRY_DELAYS, None):
        try:
            with tempfile.TemporaryDirectory() as folder:
                fetched = pooch.retrieve(file.url, f"sha256:{file.sha256}", file.name, folder, downloader=downloader)
                # pooch's file is readable only by its owner, whereas this copy follows the umask.
                write_atomically(data_folder() / file.name, Path(fetched).read_bytes())
            return ""
        except OSError as error:
            status = getattr(getattr(error, "response", None), "status_code", None)
            reason = f"the download of {file.name} failed: {status or type(error).__name__}"
            if status in (401, 403, 404, 410):
                break
        except ValueError:
            reason = f"the download of {file.name} failed its checksum"
        if pause:
            print(f"Trying again in {pause:g} s, since {reason}.", file=sys.stderr)
            time.sleep(pause)
    return reason


def fetch_data(*, covariance: bool = True) -> Path:
    """Download any missing files of the real samples, "sh0es" and "sh0es-ladder".

    Parameters
    ----------
    covariance : bool, default True
        Also download the full SH0ES covariance, which takes 49 MB.

    Returns
    -------
    pathlib.Path
        The data folder: `CEPHEID_SBI_DATA` if that is set, in which case it is only checked, or else one in the cache.

    Raises
    ------
    InputError
        If a file cannot be downloaded or fails its checksum. The message lists the addresses. The covariance is
        downloaded last, so the samples can be read even if that download fails.

    Examples
    --------
    >>> (cs.fetch_data(covariance=False) / "table2.tex").is_file()
    True
    """
    skipped = [OPTIONAL]
    if os.environ.get("CEPHEID_SBI_DATA"):  # a user's folder need not have the ladder's files
        skipped += [key for key in LADDER_FILES if not (data_folder() / FILES[key].name).is_file()]
    locate(key for key in FILES if key not in skipped)
    if covariance:  # last, so that a failed download leaves every required file in place
        if reason := try_download_covariance(retry=True):
            raise CovarianceUnavailable(reason)
        locate([OPTIONAL])
    return data_folder()

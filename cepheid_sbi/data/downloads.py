"""The real sample's upstream files. They carry no licence to redistribute, so they are fetched once."""

import hashlib
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from simulator.support.errors import InputError
from simulator.support.storage import cache_folder


class Upstream(NamedTuple):
    url: str
    sha256: str

    @property
    def name(self) -> str:
        return self.url.rsplit("/", 1)[1]


_RAW = "https://raw.githubusercontent.com"
_SH0ES = "PantheonPlusSH0ES/DataRelease/c447f0fea703fcd0fff57de5000947b5ca81286b/SH0ES_Data"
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
}
OPTIONAL = "C"  # 49 MB, fetched only on request


def data_folder() -> Path:
    return Path(os.environ.get("CEPHEID_SBI_DATA") or cache_folder() / "data").expanduser()


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def full_covariance_file() -> Path | None:
    path = data_folder() / FILES[OPTIONAL].name
    return path if path.is_file() else None


def locate(keys: Iterable[str]) -> dict[str, Path]:
    """Checked paths of upstream files, downloaded if missing. `CEPHEID_SBI_DATA` is never written to."""
    paths = {key: data_folder() / FILES[key].name for key in keys}
    for key, path in paths.items():
        if not path.is_file():
            reason = "CEPHEID_SBI_DATA is set, so nothing is downloaded"
            if os.environ.get("CEPHEID_SBI_DATA") or (reason := _download(FILES[key])):
                wanted = "".join(f"\n  {FILES[k].url}" for k, p in paths.items() if not p.is_file())
                raise InputError(
                    f"The real sample's files are missing ({reason}). Put these in {path.parent}, "
                    f"or in a folder named by CEPHEID_SBI_DATA:{wanted}"
                )
        if sha256(path) != FILES[key].sha256:
            raise InputError(f"{path} fails its checksum. Replace it with {FILES[key].url}")
    return paths


def _download(file: Upstream) -> str:
    """Returns why it failed, or nothing."""
    import pooch

    downloader = pooch.HTTPDownloader(progressbar=sys.stderr.isatty(), timeout=(4, 30))
    try:
        pooch.retrieve(file.url, f"sha256:{file.sha256}", file.name, data_folder(), downloader=downloader)
    except ValueError:
        return f"the download of {file.name} failed its checksum"
    except OSError as error:
        return f"the download of {file.name} failed: {type(error).__name__}"
    return ""


def fetch_data(*, covariance: bool = True) -> Path:
    """Download the real sample's files, with the 49 MB covariance unless told not to. Returns their folder."""
    locate(key for key in FILES if covariance or key != OPTIONAL)
    return data_folder()

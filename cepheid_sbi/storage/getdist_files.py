"""Posterior draws as GetDist text files: the root `posterior` pools the chains, and `by_chain` has a file for each.

Two roots are needed because GetDist would read `posterior.txt` as one more chain beside `posterior_1.txt`.
"""

import io
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cepheid_sbi.records import Fitted

NAMES = re.compile(r"(posterior|by_chain)\.(paramnames|ranges)|posterior\.txt|by_chain_\d+\.txt")


def write(folder: Path, fitted: Fitted, labels: Mapping[str, str], caveat: str = "") -> None:
    """Write the pooled draws and each chain as GetDist files, with any `caveat` as a comment at the top."""
    folder.mkdir()
    comment = f"# {' '.join(caveat.split())}\n" if caveat else ""
    values = np.column_stack(list(fitted.draws.values()))
    stats = fitted._sample_stats
    text = io.StringIO()
    minus_log_posterior = -stats["lp"].ravel() if stats is not None and "lp" in stats else np.zeros(len(values))
    np.savetxt(text, np.column_stack([np.ones(len(values)), minus_log_posterior, values]), "%.9g")
    (folder / "posterior.txt").write_text(comment + text.getvalue(), "utf-8")
    lines = text.getvalue().splitlines(keepends=True)
    length = next(iter(fitted._by_chain.values())).shape[1]
    for chain, start in enumerate(range(0, len(lines), length), 1):
        (folder / f"by_chain_{chain}.txt").write_text(comment + "".join(lines[start : start + length]), "utf-8")
    names: dict[str, str] = {}
    for name in labels:
        key = re.sub(r"[^A-Za-z0-9_.]", "_", name)
        names[key if key not in names else f"{key}_{len(names)}"] = name
    ranges = {name: prior.bounds for name, prior in fitted.model.parameters.items()}
    bounds = {
        key: [f"{bound!r}" if np.isfinite(bound) else "N" for bound in ranges.get(name, (-np.inf, np.inf))]
        for key, name in names.items()
    }
    for root in ("posterior", "by_chain"):
        (folder / f"{root}.paramnames").write_text("".join(f"{k}\t{labels[n]}\n" for k, n in names.items()), "utf-8")
        (folder / f"{root}.ranges").write_text("".join(f"{key} {low} {high}\n" for key, (low, high) in bounds.items()))

"""Public data that belongs to other people, in the folder that EVENCELL_DATA names."""

import json
import os
from pathlib import Path

import pytest

SHARED = Path(os.environ.get("EVENCELL_DATA") or Path(__file__).resolve().parents[2] / "shared")
_PANASONIC, _A123 = "https://doi.org/10.17632/wykht8y7tg.1", "https://doi.org/10.17632/p8kf893yv3.1"
SOURCES = {  # by the start of a file's name
    "pan_": _PANASONIC,
    "digatron": _PANASONIC,
    "lfp_": _A123,
    "arbin": _A123,
    "hg2_": "https://doi.org/10.17632/cp3473x7xv.3",
    "leaf": "https://doi.org/10.5281/zenodo.2580327",
    "bq76pl536a": "https://hackaday.io/project/10098",
    "inverter-can": "https://github.com/hoylabs/OpenDTU-OnBattery/pull/1213",
}


def shared(relative):
    path = SHARED / relative
    if not path.exists():
        named = [url for start, url in SOURCES.items() if path.name.startswith(start)]
        urls = named or dict.fromkeys(url for url in SOURCES.values() if "doi.org" in url)
        pytest.skip(
            f"needs {relative} in the folder that EVENCELL_DATA names: download it from {', '.join(urls)},"
            " and prepare it as docs/testing.md says"
        )
    return path


def monitor_captures():
    """Frames that were logged from real monitor chips, by name."""
    frames = json.loads(shared("reference/bq76pl536a-captures.json").read_text())["captured"]
    return {frame["id"]: frame for frame in frames}

"""A campaign's provenance in the tags of its MLflow run, so that the run can be checked when used as data."""

import base64
import itertools
import json
import zlib
from collections.abc import Mapping

from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.provenance import Provenance, provenance_of

_TAG = "mfbo.solver."
_PIECE = 5000  # Characters, which every store takes in a tag.


def solver_tags(campaign: Campaign) -> dict[str, str]:
    origin = provenance_of(campaign)
    text = base64.b64encode(zlib.compress(json.dumps(origin, sort_keys=True).encode())).decode()
    return {f"{_TAG}{start // _PIECE}": text[start : start + _PIECE] for start in range(0, len(text), _PIECE)}


def provenance_in(tags: Mapping[str, str], params: Mapping[str, str]) -> Provenance:
    """The provenance of a run's results. That of an earlier release has only the fidelities' params."""
    pieces = itertools.takewhile(bool, (tags.get(f"{_TAG}{number}", "") for number in itertools.count()))
    if text := "".join(pieces):
        # Pieces may be left over from a longer text. Decompression ends before them.
        whole, *_ = text.partition("=")
        return dict(json.loads(zlib.decompressobj().decompress(base64.b64decode(whole + "=="))))
    origin = {}
    for name, first in params.items():
        latest = tags.get(f"problem.{name}", first)
        if name.startswith("fidelities.") and latest.startswith("{") and "[…]" not in latest:
            fidelity = json.loads(latest)
            origin[str(fidelity["name"])] = {"params": fidelity.get("params", {})}
    return origin

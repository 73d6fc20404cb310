"""A digest of what a study says, which its comments, layout and folder do not change."""

import hashlib
import json
from pathlib import Path

from sqlgcomp.study.paths import path_keys
from sqlgcomp.study.schema import Study


def study_fingerprint(study: Study) -> str:
    # Without defaults, so that a key added in a later release changes nothing.
    keys = study.model_dump(mode="json", exclude_defaults=True)
    keys["data"].pop("source", None)
    for section, key in path_keys(keys):
        section[key] = Path(str(section[key])).name
    # Unsorted, since the order of variables and interventions matters.
    return hashlib.sha256(json.dumps(keys).encode()).hexdigest()

"""A digest of what a study says, which its comments, layout and folder do not change."""

import hashlib
import json
from pathlib import Path

from sqlgcomp.study.schema import Study


def study_fingerprint(study: Study) -> str:
    # Without defaults, so that a key added in a later release changes nothing.
    keys = study.model_dump(mode="json", exclude_defaults=True)
    keys["data"].pop("source", None)
    for records in keys.get("records", {}).values():
        for section, key in ((records, "source"), (records.get("codes", {}), "file")):
            if key in section:
                section[key] = Path(section[key]).name
    # Unsorted, since the order of variables and interventions matters.
    return hashlib.sha256(json.dumps(keys).encode()).hexdigest()

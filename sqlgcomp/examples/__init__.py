"""The bundled studies."""

GENERATED = {"lifestyle": 5_000, "multistate": 10_000, "ehr": 30_000}
"""The people to generate for each design of `synth`: few enough for a run to take seconds."""
EXAMPLES = ["bmt", "omop", "trial", *GENERATED]

"""The bundled studies."""

GENERATED = {"lifestyle": 5_000, "multistate": 10_000, "ehr": 30_000}
"""Each design of `synth`, with a number of people for which it answers in seconds."""
EXAMPLES = ["bmt", "omop", *GENERATED]

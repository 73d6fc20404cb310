"""Keys that have no effect on this analysis. They are no error, as one file may serve several."""

from collections.abc import Iterator

from sqlgcomp.study.schema import Study


def unused_keys(study: Study) -> Iterator[str]:
    estimator, inference = study.estimator, study.inference
    unused: dict[str, list[str]] = {}

    def note(needed: str, place: str, keys: list[str]) -> None:
        for key in keys:
            unused.setdefault(needed, []).append(f"`{place}.{key}`")

    if estimator.method != "nice":
        note('`estimator.method = "nice"`', "estimator", estimator.given("simulations", "order"))
        note('`estimator.method = "nice"`', "inference", inference.given("simulations"))
    if inference.method == "none":
        note("an `inference.method`", "inference", inference.given(*type(inference).model_fields))
    if inference.method == "sandwich":
        keys = inference.given("replicates", "resampling")
        note('`inference.method = "bootstrap"`', "inference", keys)
    if study.competing and study.competing.eliminate:
        note("`competing.eliminate = false`", "competing", study.competing.given("model", "when"))
    for name, records in study.records.items():
        if not records.reads_values:
            note("a `summary` that reads values", f"records.{name}", records.given("value"))
    for needed, keys in unused.items():
        yield f"Not used without {needed}: {', '.join(keys)}."

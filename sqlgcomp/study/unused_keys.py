"""Keys that have no effect on this analysis. They are no error, as one file may serve several."""

from collections.abc import Iterator

from sqlgcomp.study.schema import Study
from sqlgcomp.study.sections import WEIGHTING


def unused_keys(study: Study) -> Iterator[str]:
    estimator, inference = study.estimator, study.inference
    unused: dict[str, list[str]] = {}

    def note(needed: str, place: str, keys: list[str]) -> None:
        for key in keys:
            unused.setdefault(needed, []).append(f"`{place}.{key}`")

    weighs = estimator.runs(*WEIGHTING)
    if not estimator.runs("nice"):
        keys = estimator.given("simulations") + ([] if weighs else estimator.given("order"))
        note('`estimator.method = "nice"`', "estimator", keys)
        note('`estimator.method = "nice"`', "inference", inference.given("simulations"))
    if estimator.compare and not estimator.methods[1:]:
        note("a method other than `estimator.method`", "estimator", ["compare"])
    if estimator.msm and not estimator.methods[1:]:
        keys = (
            study.outcome.given("when", "by_period", "link")
            + ["fitter"] * study.outcome.has_learner
        )
        note("a method that fits `outcome.model`", "outcome", keys)
    if not weighs:
        note("`ipw`, `aipw` or `tmle`", "weights", study.weights.given("max"))
    if study.sampling and not any(study.under(x).fits_a_sample for x in estimator.methods):
        keys = ["controls_per_case", *study.sampling.given("min_controls")]
        note("`estimator.msm`, as weights are fitted on all rows", "sampling", keys)
    if inference.method == "none":
        # Clusters stay together in folds, and in the test of a comparison.
        used = ["cluster"] if estimator.methods[1:] or study.folds > 1 else []
        keys = [key for key in type(inference).model_fields if key not in used]
        note("an `inference.method`", "inference", inference.given(*keys))
    if inference.method == "sandwich":
        keys = inference.given("replicates", "resampling")
        note('`inference.method = "bootstrap"`', "inference", keys)
    if study.competing and study.competing.eliminate and not weighs:
        note("`competing.eliminate = false`", "competing", study.competing.given("model", "when"))
    for name, records in study.records.items():
        if not records.reads_values:
            note("a `summary` that reads values", f"records.{name}", records.given("value"))
    for needed, keys in unused.items():
        yield f"Not used without {needed}: {', '.join(keys)}."

"""A study's models, bound to their rows and fitted, and their predictions.

A `Model` is a section's formula. A `Response` is what it explains, and among whom. The two make a
`Submodel`, which has one `Regression` or one a period. The `Fitter` turns each into a `Fitted`,
which holds the solver's `Fit`, and whose predictions are a `Quantity`.
"""

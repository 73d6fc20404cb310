"""From a source to checked person-periods, risk sets, samples and replicate weights."""

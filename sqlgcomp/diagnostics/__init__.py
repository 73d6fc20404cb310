"""Whether to believe an estimate: the natural course, support for each rule, and the fits."""

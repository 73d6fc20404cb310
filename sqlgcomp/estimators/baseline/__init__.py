"""An intervention at baseline, on a hazard model. Start at estimator.py."""

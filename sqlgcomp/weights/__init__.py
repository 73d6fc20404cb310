"""Inverse probability weights: each period's fitted chances, and their running product.

treatment.py, censoring.py, numerator.py   a period's factors
product.py                                 W, the product of a person's factors so far
models.py                                  a study's weights, from its models; start here
panel.py, people.py                        blocks of whole people, over which W is computed
summary.py, sums.py                        the sizes of the weights, and sums weighted by them
"""

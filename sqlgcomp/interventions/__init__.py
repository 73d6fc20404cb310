"""What a rule means. Estimators ask here, and never read a rule's keys.

rules.py, grace.py   the kinds of rule: the value that each gives, and what it remembers
binding.py           a study's rules as those kinds, checked against the data
strategies.py        an intervention's choices in an observed row, and their chances
stochastic.py        the chances of a rule that calls random()
adherence.py         who follows an intervention
"""

"""The code that a stored learned distance runs. What it computes must never change.

A stored distance is only its coefficients, so an edit here would give a resumed run another target.
Fitting them is the learner's business and is free to change. Another feature may be added only
as a field that earlier records lack, and that then does nothing.
"""

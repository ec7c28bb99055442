"""The code that a stored learned distance runs. What it computes must never change.

A stored distance is only its coefficients, so an edit here would give a resumed run another target.
Fitting them is the learner's business and is free to change. A learner that wants other features
gets a summariser of its own.
"""

"""The density of one trial, learnt from trials that each had parameters of their own."""

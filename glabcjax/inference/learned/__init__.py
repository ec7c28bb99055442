"""The steps that `infer` and `learn_likelihood` share or hand on."""

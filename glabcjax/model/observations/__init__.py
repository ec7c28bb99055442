"""The observed sites of a NumPyro program: what each says of the data, and how it is drawn."""

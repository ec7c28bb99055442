"""All that leans on the insides of JAX, XLA, Equinox or NumPyro.

A use that only saves time falls back on the plain way. One that an answer depends on raises
`UnsupportedVersion`.
"""

"""The stored formats: arrays, JSON and files. Nothing here knows the sampler's classes."""

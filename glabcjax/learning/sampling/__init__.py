"""Drawing from a learned posterior, which is cheap to weigh and needs no simulation."""

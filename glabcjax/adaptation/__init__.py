"""Learning the proposal, the tolerance and the hyper-parameters."""

"""The parts that trackers share: Gaussian updates, smoothers and hyperparameter rules."""

"""`doppler-sbl`: sparse Bayesian learning with a learnt Doppler spectrum in place of AR(1) fading."""

from chanest.trackers.doppler.tracker import DopplerSBL

__all__ = ["DopplerSBL"]

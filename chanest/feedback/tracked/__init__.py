"""Tracked feedback, which is not a 3GPP format. docs/methods/tracked-feedback.md explains the method.

scheme        The settings and the two ends
belief        The tracker that both ends run
innovation    What a report holds, and its bits
search        The user's choice of a report
quantiser     The polar quantiser, and the probability of each of its points
range_coder   From probabilities to a fixed number of bits

Precoders are [rank, subbands, ports] here, with unit energy in each layer. Their coefficients have the same
shape, with delays and beams as the last two axes.
"""

from chanest.feedback.tracked.scheme import Tracked

__all__ = ["Tracked"]

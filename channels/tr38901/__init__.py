"""The geometric channel of 3GPP TR 38.901: clusters, the sum of their rays, motion, and urban sectors."""

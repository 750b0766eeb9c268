"""Uplinks on a resource grid: plain OFDM, and 5G PUSCH."""

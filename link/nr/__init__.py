"""The 5G NR downlink in FDD: CSI-RS, reports over a lossy uplink, and the PDSCH."""

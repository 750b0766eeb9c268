"""The FDD massive-MIMO downlink: pilots, lossy feedback, tracking, precoding and data."""

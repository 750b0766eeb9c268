"""What an NR user estimates: its CSI from the CSI-RS, and its precoded channel from the DMRS."""

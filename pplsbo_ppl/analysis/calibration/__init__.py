"""What a calibration has learnt: its posterior, and how far that can be trusted."""

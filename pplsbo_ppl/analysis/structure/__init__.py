"""Which directions and variables matter, judged only on rows that a fit did not see."""

"""The exit codes. A mistake on the command line gives argparse's 2."""

SUCCESS = 0
ERROR = 1
NO_FEASIBLE_DESIGN = 3
SIGNALLED = 128  # plus the signal's number

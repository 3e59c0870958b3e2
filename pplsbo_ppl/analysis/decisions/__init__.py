"""An engineer's questions, answered by solving the problem again on the surrogate."""

"""What a run shows of itself while it goes on.

`presence` tells other processes that it is alive, `activity` joins that with the trials, `page`
renders the result, and `watcher` keeps them up to date from a thread of its own.
"""

"""Warm worker processes.

The server starts one nursery, which loads the kernels once and then forks a worker whenever one is needed. So a
worker that is killed, to cancel its task or by accident, is replaced within milliseconds. Each worker has a socket of
its own to the server and shares no lock, so its death at any moment touches no other. Messages are lines of JSON.
"""

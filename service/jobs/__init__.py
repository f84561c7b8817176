"""Durable jobs.

A store (SQLite or Redis) holds the records and a file store (a folder or a bucket) the audio and results. `Ledger` is
the life cycle over both, the same for every back end. A `Runner` holds a lease on each job that it runs, and a job
whose lease runs out is queued again.
"""

"""Durable jobs.

A store (SQLite or Redis) holds the records and a file store (a folder or a bucket) the audio and results. `Ledger` is
the life cycle over both, the same for every back end. A `Runner` runs the jobs that its scheduler hands it: `Leases`
on one machine, and RQ in scale-out.
"""

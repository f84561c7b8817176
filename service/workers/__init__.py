"""Worker processes, for the service and for the command.

A nursery loads what the work needs once, and then forks a worker whenever one is needed. So a worker that is killed,
to cancel its task or by accident, is replaced within milliseconds. Each worker has a socket of its own to its owner
and shares no lock, so its death at any moment touches no other. Messages are lines of JSON.

What the workers do is their duty: a module with `prepare()`, which the nursery calls once, and
`answer(request, progress)`, which gives a worker's reply. The service's is `service.workers.tasks`.
"""

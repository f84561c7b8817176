"""What the commands that need no server do: run a task on local files, and tell a person about it."""

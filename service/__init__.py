"""The REST service and the command line around `pnlcore`."""

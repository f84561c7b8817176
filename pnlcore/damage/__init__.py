"""Where a recording is overloaded, how, and how far each sample can be trusted."""

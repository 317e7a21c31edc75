"""Models in files, configs, reports and sweeps: what the command is made of."""

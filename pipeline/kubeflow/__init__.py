"""Keeps the name of the module that compiled specs run. The runner is in `runners/kubeflow`."""

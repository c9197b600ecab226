"""Runs the pipeline on Kubeflow Pipelines 2 or Vertex AI. docs/kubeflow.md is the manual."""

"""A client for TF Serving and `topk serve`. Nothing here imports TensorFlow."""

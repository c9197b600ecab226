"""What a server or a client remembers of each user. Nothing here imports TensorFlow."""

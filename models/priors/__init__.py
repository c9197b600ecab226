"""What is counted from the logs before training, because SGD would learn it slowly or not at all."""

"""The parts that the network is made of."""

"""Tables of numbers: means, features and sequences of rewards."""

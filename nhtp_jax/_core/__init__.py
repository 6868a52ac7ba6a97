"""What all layers share: the status of an answer, and the interface of a method."""
